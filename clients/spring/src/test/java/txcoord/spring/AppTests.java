package txcoord.spring;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;
import static org.assertj.core.api.Assertions.catchThrowable;
import static org.awaitility.Awaitility.await;

import com.zaxxer.hikari.HikariDataSource;
import io.micrometer.tracing.test.simple.SimpleTracer;
import java.sql.Connection;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import javax.sql.DataSource;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.springframework.beans.factory.BeanFactory;
import org.springframework.beans.factory.annotation.Autowired;
import org.springframework.beans.factory.annotation.Qualifier;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.boot.test.context.SpringBootTest;
import org.springframework.context.ApplicationEventPublisher;
import org.springframework.dao.ConcurrencyFailureException;
import org.springframework.dao.DuplicateKeyException;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.test.util.ReflectionTestUtils;
import org.springframework.transaction.IllegalTransactionStateException;
import org.springframework.transaction.TransactionTimedOutException;
import org.springframework.transaction.UnexpectedRollbackException;
import org.springframework.transaction.support.TransactionSynchronization;
import org.springframework.transaction.support.TransactionSynchronizationManager;
import org.springframework.web.client.HttpServerErrorException;
import org.springframework.web.client.RestClient;
import org.springframework.web.client.RestTemplate;
import org.springframework.web.client.support.RestClientAdapter;
import org.springframework.web.service.annotation.PostExchange;
import org.springframework.web.service.invoker.HttpServiceProxyFactory;

/** What must hold with the managers for both JDBC and JPA. */
@SpringBootTest(
    classes = App.class,
    webEnvironment = SpringBootTest.WebEnvironment.RANDOM_PORT,
    properties = {
      "server.address=127.0.0.1",
      "spring.flyway.enabled=false",
      "spring.liquibase.enabled=false",
      "txcoord.incoming.enabled=true",
      "txcoord.outgoing.hosts=127.0.0.1:*"
    })
@Timeout(120)
abstract class AppTests {
  @Autowired App.Methods methods;
  @Autowired Txcoord txcoord;
  @Autowired RestClient http;
  @Autowired HikariDataSource dataSource;
  @Autowired SimpleTracer tracer;

  @Value("http://127.0.0.1:${local.server.port}")
  String base;

  JdbcTemplate jdbc;
  JdbcTemplate second;
  final List<String> log = new CopyOnWriteArrayList<>();
  @Autowired ApplicationEventPublisher events;

  @BeforeEach
  void empty(@Qualifier("second") DataSource secondSource) {
    jdbc = new JdbcTemplate(dataSource);
    second = new JdbcTemplate(secondSource);
    Stack.emptyItems("primary");
    Stack.emptyItems("second");
  }

  @AfterEach
  void nothingIsLeft() {
    assertThat(txcoord.headers()).isEmpty();
    assertThat(TransactionSynchronizationManager.getResourceMap()).isEmpty();
    await().until(() -> dataSource.getHikariPoolMXBean().getActiveConnections() == 0);
  }

  void insert(int key) {
    jdbc.update("insert into item values (?)", key);
  }

  void assertItems(Integer... keys) {
    assertThat(Stack.items("primary")).containsExactly(keys);
  }

  int call(int status, Runnable work) {
    String id = UUID.randomUUID().toString();
    App.Callee.WORK.put(
        id,
        () -> {
          work.run();
          return status;
        });
    return http.post()
        .uri(base + "/work/" + id)
        .exchange((request, reply) -> reply.getStatusCode().value());
  }

  void call(Runnable work) {
    assertThat(call(200, work)).isEqualTo(200);
  }

  void fails(Class<?> type, String text, Runnable transaction) {
    assertThatThrownBy(transaction::run).isInstanceOf(type).hasMessageContaining(text);
  }

  void rollsBack(Runnable work) {
    fails(
        IllegalStateException.class,
        "undo",
        () ->
            methods.required(
                () -> {
                  work.run();
                  throw new IllegalStateException("undo");
                }));
  }

  void listen() {
    events.publishEvent(new App.Notice(log));
    TransactionSynchronizationManager.registerSynchronization(
        new TransactionSynchronization() {
          @Override
          public void afterCommit() {
            log.add("afterCommit");
          }

          @Override
          public void afterCompletion(int status) {
            log.add(List.of("committed", "rolled back", "unknown").get(status));
          }
        });
  }

  void assertHeard(String... expected) {
    await().untilAsserted(() -> assertThat(log).containsExactly(expected));
  }

  @Test
  void aCalleesWorkCommitsOrRollsBackWithItsCaller() {
    Runnable work =
        () ->
            call(
                () -> {
                  insert(1);
                  methods.mandatoryReadOnly(() -> insert(2));
                  methods.required(() -> call(() -> insert(3)));
                  insert(4);
                  assertItems();
                });
    rollsBack(work);
    assertItems();
    methods.required(work);
    assertItems(1, 2, 3, 4);
  }

  @Test
  void aCalleesOwnConnectionsJoinToo() {
    Runnable manual =
        () -> {
          try (Connection connection = dataSource.getConnection();
              Statement statement = connection.createStatement()) {
            statement.execute("insert into item values (1)");
            connection.setAutoCommit(false);
            statement.execute("insert into item values (2)");
            connection.commit();
            connection.setAutoCommit(true);
            methods.nested(() -> insert(3));
            statement.execute("insert into item values (4)");
          } catch (SQLException error) {
            throw new AssertionError(error);
          }
        };
    rollsBack(() -> call(manual));
    assertItems();
    methods.required(() -> call(manual));
    assertItems(1, 2, 3, 4);
  }

  @Test
  void anExceptionOrA5xxRollsBackWhatTheCalleeDid() {
    List<Runnable> callees =
        List.of(
            () -> call(503, () -> insert(1)),
            () ->
                call(
                    200,
                    () -> {
                      insert(1);
                      throw new UnsupportedOperationException();
                    }),
            () -> call(500, () -> methods.required(() -> insert(1))),
            () -> call(500, () -> call(() -> insert(1))),
            () ->
                call(
                    200,
                    () -> {
                      insert(1);
                      throw new IllegalStateException();
                    }),
            () ->
                call(
                    200,
                    () -> {
                      insert(1);
                      throw new App.Declined();
                    }));
    for (Runnable callee : callees) {
      fails(
          UnexpectedRollbackException.class, "UNEXPECTED_ROLLBACK", () -> methods.required(callee));
      assertItems();
    }
  }

  @Test
  void aCalleesRulesLetItsCallerGoOn() {
    methods.required(
        () -> {
          assertThat(
                  call(
                      200,
                      () ->
                          methods.nested(
                              () -> {
                                insert(1);
                                insert(1);
                              })))
              .isEqualTo(500);
          assertThat(
                  call(
                      200,
                      () ->
                          methods.tolerant(
                              () -> {
                                insert(2);
                                throw new App.Declined();
                              })))
              .isEqualTo(409);
          assertThat(call(404, () -> insert(3))).isEqualTo(404);
        });
    assertItems(2, 3);
  }

  @Test
  void aBadOrEndedContextIsRefused() {
    Function<String, Integer> status =
        context ->
            http.post()
                .uri(base + "/header")
                .header("txcoord-context", context)
                .exchange((request, reply) -> reply.getStatusCode().value());
    assertThat(Stream.of("", "a b", "');--", "garbage").map(status)).containsOnly(400);
    methods.required(() -> log.add(txcoord.headers().get("txcoord-context")));
    assertThat(status.apply(log.get(0))).isEqualTo(409);
  }

  @Test
  void anAsynchronousCalleeIsRefused() {
    methods.required(
        () ->
            fails(
                HttpServerErrorException.class,
                "500",
                () -> http.post().uri(base + "/async").retrieve().toBodilessEntity()));
  }

  @Test
  @SuppressWarnings("removal") // RestTemplate
  void springBootsBuildersSendTheContext(
      @Autowired RestClient.Builder builder, @Autowired BeanFactory beans) {
    RestTemplate template =
        ReflectionTestUtils.invokeMethod(beans.getBean("restTemplateBuilder"), "build");
    methods.required(
        () -> {
          String context = txcoord.headers().get("txcoord-context");
          assertThat(template.postForObject(base + "/header", "", String.class)).isEqualTo(context);
          assertThat(builder.build().post().uri(base + "/header").retrieve().body(String.class))
              .isEqualTo(context);
        });
  }

  interface Echo {
    @PostExchange("/header")
    String header();
  }

  @Test
  void onlyListedHostsGetTheContext() {
    Function<String, String> sentTo =
        url ->
            HttpServiceProxyFactory.builderFor(
                    RestClientAdapter.create(http.mutate().baseUrl(url).build()))
                .build()
                .createClient(Echo.class)
                .header();
    assertThat(sentTo.apply(base)).isEqualTo("none");
    methods.required(
        () -> {
          assertThat(sentTo.apply(base)).isEqualTo(txcoord.headers().get("txcoord-context"));
          assertThat(sentTo.apply(base.replace("127.0.0.1", "localhost"))).isEqualTo("none");
        });
  }

  @Test
  void anotherTransportOrThreadCanCarryTheContext() {
    rollsBack(
        () -> {
          Map<String, String> headers = txcoord.headers();
          CompletableFuture.supplyAsync(
                  () -> txcoord.accept(headers, () -> jdbc.update("insert into item values (1)")))
              .join();
          assertThat(jdbc.queryForObject("select k from item", Integer.class)).isEqualTo(1);
        });
    assertItems();
  }

  @Test
  void aCalleesCallbacksWaitForTheOwner() {
    methods.required(
        () -> {
          call(() -> methods.required(this::listen));
          call(() -> insert(1));
          assertThat(log).isEmpty();
        });
    assertHeard("afterCommit", "event", "committed");
    log.clear();
    rollsBack(() -> call(() -> methods.required(this::listen)));
    assertHeard("rolled back");
  }

  @Test
  void whatACallbackHasBoundGoesWithIt() {
    Runnable buffering =
        () -> {
          TransactionSynchronizationManager.bindResource("buffer", "event");
          TransactionSynchronizationManager.registerSynchronization(
              new TransactionSynchronization() {
                @Override
                public void afterCompletion(int status) {
                  log.add((String) TransactionSynchronizationManager.unbindResource("buffer"));
                }
              });
        };
    methods.required(
        () ->
            call(
                () -> {
                  methods.required(buffering);
                  methods.required(buffering);
                }));
    assertHeard("event", "event");
  }

  @Test
  void requiresNewAfterACommitNeedsNoSecondConnectionFromThePool() {
    TransactionSynchronization writing =
        new TransactionSynchronization() {
          @Override
          public void afterCommit() {
            methods.requiresNew(
                () -> assertThat(dataSource.getHikariPoolMXBean().getActiveConnections()).isOne());
          }
        };
    methods.required(() -> TransactionSynchronizationManager.registerSynchronization(writing));
  }

  @Test
  void nothingRunsAfterACommitInTheSql() {
    rollsBack(
        () ->
            assertThat(
                    call(
                        200,
                        () ->
                            methods.required(
                                () -> {
                                  jdbc.execute("commit");
                                  insert(1);
                                })))
                .isEqualTo(500));
    assertItems();
  }

  @Test
  void aCalleeWhoseWorkWasUndoneHearsOfNoCommit() {
    methods.required(
        () ->
            call(
                200,
                () ->
                    methods.nested(
                        () -> {
                          call(
                              () ->
                                  methods.required(
                                      () -> {
                                        insert(1);
                                        listen();
                                      }));
                          throw new IllegalStateException();
                        })));
    assertHeard("rolled back");
    assertItems();
  }

  @Test
  void twoDataSourcesCommitOrRollBackTogether() {
    Runnable work =
        () -> {
          insert(1);
          second.update("insert into item values (1)");
          call(() -> methods.nested(() -> insert(2)));
          methods.onSecond(
              () -> {
                second.update("insert into item values (2)");
                insert(3);
              });
          second.update("insert into item values (3)");
          assertThat(Stack.items("second")).isEmpty();
        };
    rollsBack(work);
    assertThat(Stack.items("second")).isEmpty();
    methods.required(work);
    assertItems(1, 2, 3);
    assertThat(Stack.items("second")).containsExactly(1, 2, 3);
  }

  @Test
  void aTransactionTellsItsNameLabelsAndTrace() {
    var span = tracer.nextSpan().start();
    span.context().setTraceId("0af7651916cd43dd8448eb211c80319c");
    span.context().setSpanId("b7ad6b7169203331");
    span.context().setSampled(true);
    var current = tracer.withSpan(span);
    methods.required(
        () -> {
          log.add(txcoord.transactionId().orElseThrow());
          methods.requiresNew(() -> insert(1));
          methods.notSupported(() -> insert(2));
        });
    current.close();
    String trace = "0af7651916cd43dd8448eb211c80319c";
    Stack.awaitSpan("tx.scope App$Methods.required", "billing", trace, log.get(0));
    Stack.awaitSpan("tx.scope App$Methods.requiresNew (REQUIRES_NEW)", trace);
    Stack.awaitSpan("tx.scope App$Methods.notSupported (NOT_SUPPORTED)", trace);
    Stack.awaitSpan("tx.suspend", log.get(0));
    Stack.awaitSpan("tx.resume", log.get(0));
  }

  @Test
  void aKeyCommitsOnce() {
    String key = UUID.randomUUID().toString();
    Function<Integer, Object> place =
        item ->
            txcoord.withIdempotencyKey(
                key,
                () -> {
                  methods.required(() -> methods.required(() -> insert(item)));
                  return null;
                });
    place.apply(1);
    fails(AlreadyCommittedException.class, "ALREADY_COMMITTED", () -> place.apply(2));
    fails(
        IllegalTransactionStateException.class,
        "REQUIRES_NEW",
        () -> methods.required(() -> place.apply(3)));
    fails(
        IllegalTransactionStateException.class,
        "no transaction",
        () -> txcoord.withIdempotencyKey("k", () -> 0));
    assertItems(1);
  }

  @Test
  void aLostWorkerIsRetryable() {
    fails(
        ConcurrencyFailureException.class,
        "WORKER_LOST",
        () ->
            methods.required(
                () -> {
                  listen();
                  int pid = jdbc.queryForObject("select pg_backend_pid()", Integer.class);
                  Stack.outside("second").execute("select pg_terminate_backend(" + pid + ")");
                  await()
                      .until(
                          () ->
                              Stack.outside("second")
                                  .queryForList("select 1 from pg_stat_activity where pid = " + pid)
                                  .isEmpty());
                  insert(1);
                }));
    assertHeard("rolled back");
  }

  @Test
  void aSerializationFailureAtTheCommitIsRetryable() {
    fails(
        ConcurrencyFailureException.class,
        "serialize",
        () ->
            methods.serializable(
                () -> {
                  jdbc.update("insert into item select count(*) + 1 from item");
                  CompletableFuture.runAsync(
                          () ->
                              methods.serializable(
                                  () ->
                                      jdbc.update(
                                          "insert into item select count(*) + 2 from item")))
                      .join();
                }));
    assertItems(2);
  }

  @Test
  void aSwallowedSqlErrorFailsTheCommit() {
    fails(
        UnexpectedRollbackException.class,
        "item_pkey",
        () ->
            methods.required(
                () -> {
                  listen();
                  insert(1);
                  fails(DuplicateKeyException.class, "item_pkey", () -> insert(1));
                }));
    assertHeard("rolled back");
  }

  @Test
  void aTimeoutFreesTheLocksAndFailsTheCommit() {
    fails(
        TransactionTimedOutException.class,
        "TRANSACTION_TIMED_OUT",
        () ->
            methods.brief(
                () -> {
                  listen();
                  insert(1);
                  Stack.outside("primary").update("insert into item values (1), (2)");
                }));
    assertItems(1, 2);
    assertHeard("rolled back");
  }

  @Test
  void eightCallersUseRequiresNewOnPoolsOfEight() throws Exception {
    CyclicBarrier allHaveAConnection = new CyclicBarrier(8);
    ExecutorService threads = Executors.newFixedThreadPool(8);
    List<Callable<Object>> callers =
        IntStream.range(0, 8)
            .mapToObj(
                key ->
                    Executors.callable(
                        () ->
                            methods.required(
                                () -> {
                                  assertThat(catchThrowable(allHaveAConnection::await)).isNull();
                                  insert(key);
                                  methods.requiresNew(() -> insert(key + 8));
                                })))
            .toList();
    for (Future<Object> caller : threads.invokeAll(callers)) {
      caller.get();
    }
    threads.shutdown();
    assertThat(Stack.items("primary")).hasSize(16);
  }

  @Test
  void anInnerTransactionThatWaitsForItsOuterIsTold() {
    methods.required(
        () -> {
          insert(1);
          for (Consumer<Runnable> inner :
              List.<Consumer<Runnable>>of(methods::requiresNew, methods::notSupported)) {
            assertThatThrownBy(() -> inner.accept(() -> insert(1)))
                .isInstanceOf(IllegalTransactionStateException.class)
                .hasMessageContainingAll("SELF_DEADLOCK", "Methods.required");
          }
        });
    assertItems(1);
  }

  @Test
  void anUnexpectedRollbackSaysWhoMarkedItAndWhy() {
    Runnable failing =
        () ->
            methods.tolerant(
                () -> {
                  throw new IllegalStateException("out of stock");
                });
    assertThatThrownBy(() -> methods.required(() -> catchThrowable(failing::run)))
        .isInstanceOf(UnexpectedRollbackException.class)
        .hasMessageContainingAll("Methods.tolerant", "out of stock")
        .hasCauseInstanceOf(IllegalStateException.class);
    fails(
        UnexpectedRollbackException.class,
        "Methods.tolerant",
        () -> methods.required(() -> call(200, failing)));
  }
}
