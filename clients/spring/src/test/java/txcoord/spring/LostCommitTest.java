package txcoord.spring;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.catchThrowable;

import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.FutureTask;
import javax.sql.DataSource;
import org.junit.jupiter.api.Timeout;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.springframework.context.annotation.Bean;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.jdbc.support.JdbcTransactionManager;
import org.springframework.transaction.PlatformTransactionManager;
import org.springframework.transaction.support.TransactionSynchronization;
import org.springframework.transaction.support.TransactionSynchronizationManager;
import org.springframework.transaction.support.TransactionTemplate;

/** The link to txcoord breaks at the commit. */
@Timeout(120)
class LostCommitTest {
  enum Loss {
    REQUEST,
    REPLY,
    REPLY_AND_SERVER
  }

  @ParameterizedTest
  @CsvSource({
    "REQUEST, ConcurrencyFailureException, 1, 0",
    "REPLY, , 0, 1",
    "REPLY_AND_SERVER, OutcomeUnknownException, 2, 1"
  })
  void theAnswerIsTrueOrUnknown(Loss loss, String exception, int status, int rows)
      throws IOException {
    Stack.emptyItems("primary");
    try (ServerSocket proxy = new ServerSocket(0, 50, InetAddress.getLoopbackAddress())) {
      inBackground(() -> serve(proxy, loss));
      StartUpTest.appOn(
              "jdbc:postgresql://127.0.0.1:" + proxy.getLocalPort() + "/primary?user=test")
          .withPropertyValues(
              "txcoord.outcome-timeout=" + (loss == Loss.REPLY_AND_SERVER ? "1s" : "60s"))
          .withUserConfiguration(Manager.class)
          .run(
              context -> {
                List<Integer> heard = new ArrayList<>();
                TransactionTemplate template =
                    new TransactionTemplate(context.getBean(PlatformTransactionManager.class));
                Throwable thrown =
                    catchThrowable(
                        () ->
                            template.executeWithoutResult(
                                transaction -> {
                                  new JdbcTemplate(context.getBean(DataSource.class))
                                      .update("insert into item values (1)");
                                  TransactionSynchronizationManager.registerSynchronization(
                                      new TransactionSynchronization() {
                                        @Override
                                        public void afterCompletion(int outcome) {
                                          heard.add(outcome);
                                        }
                                      });
                                }));
                assertThat(thrown == null ? null : thrown.getClass().getSimpleName())
                    .isEqualTo(exception);
                assertThat(heard).containsExactly(status);
                assertThat(Stack.items("primary")).hasSize(rows);
              });
    }
  }

  static class Manager {
    @Bean
    PlatformTransactionManager manager(DataSource dataSource) {
      return new JdbcTransactionManager(dataSource);
    }
  }

  private static Void serve(ServerSocket proxy, Loss loss) throws IOException {
    URI port = URI.create("//" + Stack.variable("TXCOORD_TEST_PORT"));
    while (true) {
      Socket client = proxy.accept();
      Socket server = new Socket(port.getHost(), port.getPort());
      inBackground(() -> pump(client, server, loss == Loss.REQUEST, () -> null));
      inBackground(
          () ->
              pump(
                  server,
                  client,
                  true,
                  () -> {
                    if (loss == Loss.REPLY_AND_SERVER) {
                      proxy.close();
                    }
                    return null;
                  }));
    }
  }

  private static Object pump(Socket from, Socket to, boolean cuts, Callable<Object> atCut)
      throws Exception {
    try (from;
        to) {
      byte[] buffer = new byte[65536];
      for (int count; (count = from.getInputStream().read(buffer)) > 0; ) {
        if (cuts
            && new String(buffer, 0, count, StandardCharsets.ISO_8859_1).contains("COMMIT\0")) {
          return atCut.call();
        }
        to.getOutputStream().write(buffer, 0, count);
      }
      return null;
    }
  }

  private static void inBackground(Callable<?> work) {
    Thread thread = new Thread(new FutureTask<>(work));
    thread.setDaemon(true);
    thread.start();
  }
}
