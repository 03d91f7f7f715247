package txcoord.spring;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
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
      if (isSpringsOwn(synchronization)) {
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
      Map<Object, Object> resources = takeResources(scope);
      scope.home.source.outcomes.follow(
          scope,
          known -> {
            resources.forEach(TransactionSynchronizationManager::bindResource);
            try {
              fire(theirs, known, id);
            } finally {
              resources
                  .keySet()
                  .forEach(TransactionSynchronizationManager::unbindResourceIfPossible);
            }
          });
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

  private static boolean isSpringsOwn(Object object) {
    return CLEAN_UP_PACKAGES.stream().anyMatch(object.getClass().getName()::startsWith);
  }

  /**
   * What the callbacks have bound goes with them, or this thread's next transaction would find it.
   */
  private static Map<Object, Object> takeResources(Scope scope) {
    Map<Object, Object> taken = new HashMap<>(TransactionSynchronizationManager.getResourceMap());
    taken.keySet().removeAll(scope.earlierResources);
    taken.values().removeIf(Callbacks::isSpringsOwn);
    taken.keySet().forEach(TransactionSynchronizationManager::unbindResourceIfPossible);
    return taken;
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
