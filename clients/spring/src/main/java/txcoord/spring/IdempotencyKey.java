package txcoord.spring;

import org.springframework.transaction.IllegalTransactionStateException;
import org.springframework.util.Assert;

/** A key that waits for the transactions that begin directly under one scope. */
final class IdempotencyKey {
  private static final ThreadLocal<IdempotencyKey> PENDING = new ThreadLocal<>();

  private final String key;
  private final Scope parent = Scope.current();
  private boolean isUsed;

  private IdempotencyKey(String key) {
    this.key = key;
  }

  static <T, E extends Exception> T apply(String key, Txcoord.Work<T, E> work) throws E {
    Assert.hasLength(key, "an idempotency key must not be empty");
    IdempotencyKey outer = PENDING.get();
    IdempotencyKey pending = new IdempotencyKey(key);
    PENDING.set(pending);
    try {
      T result = work.run();
      if (!pending.isUsed) {
        throw new IllegalTransactionStateException(
            "the work began no transaction, so its idempotency key protected nothing");
      }
      return result;
    } finally {
      PENDING.set(outer);
    }
  }

  /** Gives the key for a transaction that is about to begin, or null. */
  static String take() {
    IdempotencyKey pending = PENDING.get();
    // One that begins in another's afterCommit is not the work that was meant.
    if (pending == null || pending.parent != Scope.current() || Scope.isInCompletion()) {
      return null;
    }
    pending.isUsed = true;
    return pending.key;
  }
}
