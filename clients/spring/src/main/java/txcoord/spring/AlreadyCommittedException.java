package txcoord.spring;

import org.springframework.transaction.TransactionException;

/** An earlier transaction has committed under this one's idempotency key. This one rolled back. */
public final class AlreadyCommittedException extends TransactionException {
  private static final long serialVersionUID = 1;

  private final String transactionId;

  AlreadyCommittedException(String message, String transactionId, Throwable cause) {
    super(message, cause);
    this.transactionId = transactionId;
  }

  /** The transaction that committed, or null if txcoord could not say. */
  public String getTransactionId() {
    return transactionId;
  }
}
