package txcoord.spring;

import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.time.Duration;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.RejectedExecutionException;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import org.apache.commons.logging.Log;
import org.apache.commons.logging.LogFactory;
import org.springframework.scheduling.concurrent.CustomizableThreadFactory;

/** Asks txcoord how a scope's work ended, for as long as that is not known. */
final class Outcomes {
  private static final Log LOG = LogFactory.getLog(Outcomes.class);
  private static final long FIRST_PAUSE_MILLIS = 5;
  private static final long LONGEST_PAUSE_MILLIS = 1_000;
  private static final Duration PATIENCE_AT_STOP = Duration.ofSeconds(5);

  private final TxcoordProperties properties;
  private final ScheduledExecutorService timer = Executors.newScheduledThreadPool(2, threads());
  private final ExecutorService callbacks = Executors.newCachedThreadPool(threads());
  private final Set<CompletableFuture<Void>> unfinished = ConcurrentHashMap.newKeySet();

  Outcomes(TxcoordProperties properties) {
    this.properties = properties;
  }

  private static CustomizableThreadFactory threads() {
    CustomizableThreadFactory factory = new CustomizableThreadFactory("txcoord-");
    factory.setDaemon(true);
    return factory;
  }

  /** For a commit whose answer was lost. */
  Outcome settle(Scope scope) {
    return poll(scope, properties.outcomeTimeout()).join();
  }

  /** Calls back on another thread, once the transaction's owner has ended it. */
  void follow(Scope scope, Consumer<Outcome> callback) {
    CompletableFuture<Void> done =
        poll(scope, properties.callbackTimeout()).thenAcceptAsync(callback, callbacks);
    unfinished.add(done);
    done.whenComplete((result, error) -> unfinished.remove(done));
  }

  private CompletableFuture<Outcome> poll(Scope scope, Duration limit) {
    CompletableFuture<Outcome> outcome = new CompletableFuture<>();
    outcome.completeOnTimeout(Outcome.UNKNOWN, limit.toMillis(), TimeUnit.MILLISECONDS);
    askAfter(FIRST_PAUSE_MILLIS, scope.home.source, scope.opened.id(), outcome);
    return outcome;
  }

  private void askAfter(long pause, Source source, String id, CompletableFuture<Outcome> outcome) {
    Runnable asking =
        () -> {
          Outcome answer = ask(source, id);
          if (answer.isFinal()) {
            outcome.complete(answer);
          } else if (!outcome.isDone()) {
            askAfter(Math.min(2 * pause, LONGEST_PAUSE_MILLIS), source, id, outcome);
          }
        };
    try {
      timer.schedule(asking, pause, TimeUnit.MILLISECONDS);
    } catch (RejectedExecutionException stopped) {
      outcome.complete(Outcome.UNKNOWN);
    }
  }

  private static Outcome ask(Source source, String id) {
    try (Connection connection = source.borrowInner();
        PreparedStatement question =
            connection.prepareStatement("SELECT txcoord.outcome(scope_id => ?)")) {
      question.setString(1, id);
      ResultSet answer = question.executeQuery();
      answer.next();
      return Outcome.valueOf(answer.getString(1));
    } catch (SQLException error) {
      LOG.debug("could not ask for the outcome of scope " + id, error);
      return Outcome.UNKNOWN;
    }
  }

  /** Gives callbacks that are about to fire a moment to do so. */
  void drain() {
    CompletableFuture.allOf(unfinished.toArray(CompletableFuture<?>[]::new))
        .handle((result, error) -> null)
        .completeOnTimeout(null, PATIENCE_AT_STOP.toMillis(), TimeUnit.MILLISECONDS)
        .join();
    if (!unfinished.isEmpty()) {
      LOG.warn("the callbacks of " + unfinished.size() + " open transactions are dropped");
    }
  }

  void close() {
    timer.shutdownNow();
    callbacks.shutdown();
  }
}
