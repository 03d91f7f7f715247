package txcoord.spring;

import org.springframework.transaction.HeuristicCompletionException;

/** The work may or may not have committed. Run it again only under an idempotency key. */
public final class OutcomeUnknownException extends HeuristicCompletionException {
  private static final long serialVersionUID = 1;

  private final String transactionId;

  OutcomeUnknownException(String transactionId, Throwable cause) {
    super(STATE_UNKNOWN, cause);
    this.transactionId = transactionId;
  }

  /** What to pass to {@code txcoord.outcome} later. Null if there was no transaction. */
  public String getTransactionId() {
    return transactionId;
  }

  @Override
  public String getMessage() {
    String work = transactionId == null ? "the statement" : "transaction " + transactionId;
    return work + " may or may not have committed: " + getCause().getMessage();
  }
}
