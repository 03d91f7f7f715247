package example.orders;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;
import static org.awaitility.Awaitility.await;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.springframework.beans.factory.annotation.Autowired;
import org.springframework.boot.test.context.SpringBootTest;
import org.springframework.dao.DataAccessException;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.jdbc.datasource.DriverManagerDataSource;
import org.springframework.test.context.DynamicPropertyRegistry;
import org.springframework.test.context.DynamicPropertySource;
import org.springframework.test.context.transaction.AfterTransaction;
import org.springframework.transaction.PlatformTransactionManager;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.transaction.support.TransactionTemplate;
import org.springframework.web.client.ResourceAccessException;

@SpringBootTest
@Timeout(120)
class ShopTest {
  static InventoryProcess inventory;

  @Autowired Orders orders;
  @Autowired Reports reports;
  @Autowired Inventory callee;
  @Autowired PlatformTransactionManager manager;
  @Autowired JdbcTemplate jdbc;

  /** These know nothing of the starter, and so see only what has committed. */
  static final JdbcTemplate first = outside("primary");

  static final JdbcTemplate second = outside("second");

  static JdbcTemplate outside(String source) {
    return new JdbcTemplate(
        new DriverManagerDataSource(
            "jdbc:postgresql://"
                + System.getenv("TXCOORD_TEST_PORT")
                + "/"
                + source
                + "?user=test"));
  }

  @DynamicPropertySource
  static void startInventory(DynamicPropertyRegistry properties) throws IOException {
    inventory = InventoryProcess.start(0);
    properties.add("inventory.port", inventory::port);
  }

  @BeforeEach
  void reset() {
    first.execute("delete from purchase; delete from audit");
    second.execute("delete from invoice; update stock set on_hand = 100");
  }

  static int number(JdbcTemplate database, String sql) {
    return database.queryForObject(sql, Integer.class);
  }

  void assertCommitted(int purchases, int teapotsLeft) {
    assertThat(number(first, "select count(*) from purchase")).isEqualTo(purchases);
    assertThat(number(second, "select count(*) from invoice")).isEqualTo(purchases);
    assertThat(number(second, "select on_hand from stock where item = 'teapot'"))
        .isEqualTo(teapotsLeft);
  }

  static List<String> spansWith(String... parts) throws IOException {
    return Files.readAllLines(Path.of(System.getenv("TXCOORD_TEST_SPANS"))).stream()
        .filter(span -> Stream.of(parts).allMatch(span::contains))
        .toList();
  }

  static void eventually(Callable<Boolean> condition) {
    await().atMost(Duration.ofSeconds(60)).until(condition);
  }

  @Test
  void anOrderCommitsInBothServicesAndBothDatabases() {
    orders.place("ada", "teapot", 2);
    assertCommitted(1, 98);
    eventually(() -> !spansWith("tx.prepare", "Orders.place").isEmpty());
  }

  @Test
  void aFailureInEitherServiceRollsBackBothButKeepsTheAudit() {
    assertThatThrownBy(() -> orders.place("ada", "teapot", 11)).isInstanceOf(Orders.Declined.class);
    assertThatThrownBy(() -> orders.place("ada", "teapot", 101)).hasMessageContaining("409");
    assertCommitted(0, 100);
    assertThat(number(first, "select count(*) from audit")).isEqualTo(2);
  }

  @Test
  void aServiceThatIsKilledHalfWayCommitsNothingEvenIfItsCallerGoesOn() throws Exception {
    try (Connection rival = second.getDataSource().getConnection()) {
      rival.setAutoCommit(false);
      rival.createStatement().execute("select from stock where item = 'cup' for update");
      CompletableFuture<Void> order =
          CompletableFuture.runAsync(
              () ->
                  new TransactionTemplate(manager)
                      .executeWithoutResult(
                          status -> {
                            orders.place("ada", "teapot", 1);
                            assertThatThrownBy(() -> callee.reserve("cup", 1))
                                .isInstanceOf(ResourceAccessException.class);
                          }));
      eventually(() -> number(second, "select count(*) from pg_locks where not granted") > 0);
      inventory.process().destroyForcibly().waitFor();
      assertThatThrownBy(order::join).hasMessageContaining("UNEXPECTED_ROLLBACK");
    } finally {
      inventory.process().destroyForcibly().waitFor();
      inventory = InventoryProcess.start(inventory.port());
    }
    assertCommitted(0, 100);
  }

  @Test
  void aPessimisticLockInTheCalleeLastsUntilTheCallerEnds() {
    IntStream.range(0, 12)
        .mapToObj(
            customer ->
                CompletableFuture.runAsync(
                    () -> orders.place("ada", "teapot", 3), work -> new Thread(work).start()))
        .toList()
        .forEach(CompletableFuture::join);
    assertCommitted(12, 64);
  }

  @Test
  void aStaleVersionIsRetried() {
    long id = orders.place("ada", "teapot", 1);
    AtomicInteger attempts = new AtomicInteger();
    orders.editNote(
        id,
        note -> {
          if (attempts.incrementAndGet() == 1) {
            CompletableFuture.runAsync(() -> orders.editNote(id, other -> "fragile")).join();
          }
          return note + ", gift";
        });
    assertThat(attempts).hasValue(2);
    assertThat(first.queryForObject("select note from purchase", String.class))
        .isEqualTo("fragile, gift");
  }

  static List<Purchase> purchases(int count) {
    return new ArrayList<>(
        IntStream.range(0, count).mapToObj(index -> Purchase.of("ada", "cup", 2)).toList());
  }

  @Test
  void aBatchThatIsFlushedAndClearedCommitsWhole() {
    List<Purchase> spoiled = purchases(120);
    spoiled.add(Purchase.of(null, "cup", 1));
    assertThatThrownBy(() -> orders.load(spoiled)).isInstanceOf(DataAccessException.class);
    orders.load(purchases(120));
    assertThat(number(first, "select count(*) from line")).isEqualTo(120);
  }

  @Test
  void theTracePointsOutAnNPlusOneButNotAnEntityGraph() throws IOException {
    orders.load(purchases(35));
    assertThat(reports.itemsBoughtBy("ada")).isEqualTo(70);
    eventually(() -> reports.itemsOnPage(1, 20) == 30);
    eventually(
        () ->
            !spansWith("tx.scope Reports.itemsOnPage", "tx.repeated_statement", "from line")
                .isEmpty());
    assertThat(spansWith("tx.scope Reports.itemsBoughtBy"))
        .singleElement()
        .asString()
        .contains("\"tx.route\": \"primary\"")
        .doesNotContain("tx.repeated_statement");
  }

  @Test
  void readOnlyIsEnforcedAndGoesToTheReplica() {
    TransactionTemplate readOnly = new TransactionTemplate(manager);
    readOnly.setReadOnly(true);
    eventually(
        () ->
            readOnly.execute(
                status -> jdbc.queryForObject("select pg_is_in_recovery()", Boolean.class)));
    assertThatThrownBy(
            () -> readOnly.execute(status -> jdbc.update("insert into audit values ('no')")))
        .hasMessageContaining("read-only");
  }

  @Test
  @Transactional
  void aTransactionalTestRollsBackTheOtherServiceToo() {
    orders.place("ada", "teapot", 2);
    assertThat(reports.itemsBoughtBy("ada")).isEqualTo(2);
  }

  @AfterTransaction
  void nothingOfATransactionalTestIsLeft() {
    assertCommitted(0, 100);
  }
}
