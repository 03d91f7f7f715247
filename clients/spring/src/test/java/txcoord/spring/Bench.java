package txcoord.spring;

import java.net.URI;
import java.util.Collections;
import java.util.Scanner;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.concurrent.ThreadLocalRandom;
import org.springframework.boot.WebApplicationType;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.boot.builder.SpringApplicationBuilder;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.transaction.annotation.Transactional;

/**
 * pgbench's TPC-B as a transactional method, for {@code scripts/bench}. It reads a number of
 * seconds from each line, and answers with how many transactions it ran in that time.
 */
@EnableAutoConfiguration
public class Bench {
  private static final int CLIENTS = 8;
  private static final int SCALE = 20;

  private final JdbcTemplate jdbc;

  public Bench(JdbcTemplate jdbc) {
    this.jdbc = jdbc;
  }

  @Transactional
  public void transfer() {
    var random = ThreadLocalRandom.current();
    int aid = 1 + random.nextInt(100_000 * SCALE);
    int tid = 1 + random.nextInt(10 * SCALE);
    int bid = 1 + random.nextInt(SCALE);
    int delta = random.nextInt(-5000, 5000);
    jdbc.update("UPDATE pgbench_accounts SET abalance = abalance + ? WHERE aid = ?", delta, aid);
    jdbc.queryForObject("SELECT abalance FROM pgbench_accounts WHERE aid = ?", Long.class, aid);
    jdbc.update("UPDATE pgbench_tellers SET tbalance = tbalance + ? WHERE tid = ?", delta, tid);
    jdbc.update("UPDATE pgbench_branches SET bbalance = bbalance + ? WHERE bid = ?", delta, bid);
    jdbc.update(
        "INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (?, ?, ?, ?, now())",
        tid,
        bid,
        aid,
        delta);
  }

  /** Takes a postgres:// URL, and whether to use the starter. */
  public static void main(String[] arguments) throws Exception {
    URI url = URI.create(arguments[0]);
    String[] login = (url.getUserInfo() + ":").split(":", -1);
    var application =
        new SpringApplicationBuilder(Bench.class)
            .web(WebApplicationType.NONE)
            .properties(
                "spring.datasource.url=jdbc:postgresql://%s:%d%s"
                    .formatted(url.getHost(), url.getPort(), url.getPath()),
                "spring.datasource.username=" + login[0],
                "spring.datasource.password=" + login[1],
                "txcoord.enabled=" + arguments[1],
                "spring.autoconfigure.exclude="
                    + "org.springframework.boot.hibernate.autoconfigure.HibernateJpaAutoConfiguration",
                "spring.data.jpa.repositories.enabled=false",
                "spring.main.banner-mode=off",
                "logging.level.root=off");
    var threads = Executors.newFixedThreadPool(CLIENTS);
    try (var context = application.run();
        var orders = new Scanner(System.in)) {
      Bench bench = context.getBean(Bench.class);
      while (orders.hasNextLong()) {
        long end = System.nanoTime() + orders.nextLong() * 1_000_000_000;
        Callable<Long> client =
            () -> {
              long count = 0;
              for (; System.nanoTime() < end; count++) {
                bench.transfer();
              }
              return count;
            };
        long total = 0;
        for (var done : threads.invokeAll(Collections.nCopies(CLIENTS, client))) {
          total += done.get();
        }
        System.out.println(total);
      }
    } catch (RuntimeException error) {
      error.printStackTrace();
    } finally {
      threads.shutdownNow();
    }
  }
}
