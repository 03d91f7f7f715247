package txcoord.spring;

import static org.awaitility.Awaitility.await;

import java.net.URI;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Objects;
import java.util.stream.Stream;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.jdbc.datasource.DriverManagerDataSource;

/** The txcoord that scripts/test clients starts. */
final class Stack {
  private Stack() {}

  static String variable(String name) {
    return Objects.requireNonNull(System.getenv(name), "run the tests with scripts/test clients");
  }

  static String url(String source) {
    return "jdbc:postgresql://" + variable("TXCOORD_TEST_PORT") + "/" + source + "?user=test";
  }

  static String directUrl() {
    URI uri = URI.create(variable("TXCOORD_TEST_DATABASE"));
    return "jdbc:postgresql://127.0.0.1:%d%s?user=%s"
        .formatted(uri.getPort(), uri.getPath(), uri.getUserInfo().replace(":", "&password="));
  }

  /** It knows nothing of the starter, so it sees only what has committed. */
  static JdbcTemplate outside(String source) {
    return new JdbcTemplate(new DriverManagerDataSource(url(source)));
  }

  static void emptyItems(String source) {
    outside(source)
        .execute("create table if not exists item (k int primary key); delete from item");
  }

  static List<Integer> items(String source) {
    return outside(source).queryForList("select k from item order by k", Integer.class);
  }

  static void awaitSpan(String... parts) {
    Path file = Path.of(variable("TXCOORD_TEST_SPANS"));
    await()
        .alias("a span with " + Arrays.toString(parts))
        .atMost(Duration.ofSeconds(60))
        .until(
            () ->
                Files.readAllLines(file).stream()
                    .anyMatch(span -> Stream.of(parts).allMatch(span::contains)));
  }
}
