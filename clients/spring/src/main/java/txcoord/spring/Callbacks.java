package txcoord.spring;

import java.util.ArrayList;
import java.util.List;
import org.apache.commons.logging.Log;
import org.apache.commons.logging.LogFactory;
import org.springframework.transaction.support.TransactionSynchronization;
import org.springframework.transaction.support.TransactionSynchronizationManager;
import org.springframework.transaction.support.TransactionSynchronizationUtils;

/** Makes Spring's synchronizations hear a scope's true outcome, and only once it is known. */
final class Callbacks {
  private static final Log LOG = LogFactory.getLog(Callbacks.class);

  /** These only free this thread's connections and sessions, which cannot wait. */
  private static final List<String> CLEAN_UP_PACKAGES =
      List.of("org.springframework.jdbc.", "org.springframework.orm.", "org.mybatis.");

  private Callbacks() {}

  /** Runs between the end of the scope and Spring's afterCommit. */
  static void adjust(Scope scope, Outcome outcome) {
    if (outcome == Outcome.COMMITTED
        || !TransactionSynchronizationManager.isSynchronizationActive()) {
      return;
    }
    List<TransactionSynchronization> registered =
        TransactionSynchronizationManager.getSynchronizations();
    TransactionSynchronizationManager.clearSynchronization();
    TransactionSynchronizationManager.initSynchronization();
    List<TransactionSynchronization> theirs = new ArrayList<>();
    for (TransactionSynchronization synchronization : registered) {
      String type = synchronization.getClass().getName();
      if (CLEAN_UP_PACKAGES.stream().anyMatch(type::startsWith)) {
        TransactionSynchronizationManager.registerSynchronization(synchronization);
      } else {
        theirs.add(synchronization);
      }
    }
    if (theirs.isEmpty()) {
      return;
    }
    if (outcome == Outcome.PENDING) {
      String id = scope.opened.transactionId();
      scope.home.source.outcomes.follow(scope, known -> fire(theirs, known, id));
      return;
    }
    // Spring would guess the status from the exception's class.
    TransactionSynchronizationManager.registerSynchronization(
        new TransactionSynchronization() {
          @Override
          public void afterCompletion(int guessed) {
            TransactionSynchronizationUtils.invokeAfterCompletion(theirs, outcome.toStatus());
          }
        });
  }

  private static void fire(List<TransactionSynchronization> callbacks, Outcome outcome, String id) {
    if (outcome == Outcome.UNKNOWN) {
      LOG.warn("the end of transaction " + id + " was not seen, so its afterCommit is dropped");
    }
    for (TransactionSynchronization callback :
        outcome == Outcome.COMMITTED ? callbacks : List.<TransactionSynchronization>of()) {
      try {
        callback.afterCommit();
      } catch (RuntimeException error) {
        LOG.error("an afterCommit callback of transaction " + id + " failed", error);
      }
    }
    TransactionSynchronizationUtils.invokeAfterCompletion(callbacks, outcome.toStatus());
  }
}
