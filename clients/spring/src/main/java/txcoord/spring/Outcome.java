package txcoord.spring;

import org.springframework.transaction.support.TransactionSynchronization;

/** The answers of {@code txcoord.outcome}. */
enum Outcome {
  COMMITTED,
  ROLLED_BACK,
  PENDING,
  UNKNOWN;

  boolean isFinal() {
    return this == COMMITTED || this == ROLLED_BACK;
  }

  int toStatus() {
    return switch (this) {
      case COMMITTED -> TransactionSynchronization.STATUS_COMMITTED;
      case ROLLED_BACK -> TransactionSynchronization.STATUS_ROLLED_BACK;
      default -> TransactionSynchronization.STATUS_UNKNOWN;
    };
  }
}
