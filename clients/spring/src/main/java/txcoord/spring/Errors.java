package txcoord.spring;

import java.sql.BatchUpdateException;
import java.sql.SQLException;
import java.util.Objects;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.postgresql.util.PSQLException;
import org.postgresql.util.ServerErrorMessage;
import org.springframework.dao.ConcurrencyFailureException;
import org.springframework.jdbc.support.SQLExceptionSubclassTranslator;
import org.springframework.jdbc.support.SQLExceptionTranslator;
import org.springframework.transaction.CannotCreateTransactionException;
import org.springframework.transaction.IllegalTransactionStateException;
import org.springframework.transaction.TransactionTimedOutException;
import org.springframework.transaction.UnexpectedRollbackException;

/** Turns txcoord's errors into Spring's exceptions. */
final class Errors {
  private static final Pattern REASON = Pattern.compile("([A-Z_]+): .*", Pattern.DOTALL);
  private static final Pattern WINNER = Pattern.compile("\"transaction_id\":\"([\\w-]*)\"");
  private static final SQLExceptionTranslator STANDARD = new SQLExceptionSubclassTranslator();

  private Errors() {}

  private static ServerErrorMessage fromServer(SQLException error) {
    SQLException first = error instanceof BatchUpdateException ? error.getNextException() : error;
    return first instanceof PSQLException driver ? driver.getServerErrorMessage() : null;
  }

  /** Empty unless the error is txcoord's own. The database's errors name a source file. */
  static String reason(SQLException error) {
    ServerErrorMessage message = fromServer(error);
    if (message == null || message.getFile() != null || message.getDetail() == null) {
      return "";
    }
    Matcher found = REASON.matcher(message.getMessage());
    return found.matches() ? found.group(1) : "";
  }

  /** Null for an error that Spring's usual translation suits. */
  static RuntimeException translate(SQLException error) {
    String reason = reason(error);
    if (reason.isEmpty() || reason.equals("SQL_ERROR")) {
      return null;
    }
    ServerErrorMessage fields = fromServer(error);
    String message = fields.getMessage();
    if (fields.getSQLState().startsWith("40")) {
      return new ConcurrencyFailureException(message, error);
    }
    return switch (reason) {
      case "UNEXPECTED_ROLLBACK" -> new UnexpectedRollbackException(message, error);
      case "TRANSACTION_TIMED_OUT" -> new TransactionTimedOutException(message, error);
      case "ROLLBACK_ONLY" -> new CannotCreateTransactionException(message, error);
      case "OUTCOME_UNKNOWN" -> new OutcomeUnknownException(transactionIn(fields), error);
      case "ALREADY_COMMITTED" ->
          new AlreadyCommittedException(message, transactionIn(fields), error);
      case "ILLEGAL_TRANSACTION_STATE",
          "INCOMPATIBLE_DEFINITION",
          "SCOPE_ENDED",
          "UNKNOWN_SCOPE",
          "SCOPE_BUSY",
          "SELF_DEADLOCK" ->
          new IllegalTransactionStateException(message, error);
      default -> null;
    };
  }

  private static String transactionIn(ServerErrorMessage fields) {
    Matcher found = WINNER.matcher(fields.getDetail());
    return found.find() ? found.group(1) : null;
  }

  static RuntimeException atBegin(SQLException error) {
    return Objects.requireNonNullElseGet(
        translate(error),
        () -> new CannotCreateTransactionException("txcoord could not open the scope", error));
  }

  /**
   * Whether this answer to a COMMIT shows that it did not commit. A FATAL one may come after it.
   */
  static boolean provesRollback(SQLException error) {
    ServerErrorMessage message = fromServer(error);
    return message != null
        && !"FATAL".equals(message.getSeverity())
        && !reason(error).equals("OUTCOME_UNKNOWN");
  }

  /** For an error that has kept a transaction from committing. */
  static RuntimeException afterRollback(SQLException error) {
    if (!provesRollback(error)) {
      return new ConcurrencyFailureException(
          "a connection failed at the commit, and the transaction has rolled back", error);
    }
    RuntimeException translated = translate(error);
    if (translated == null) {
      translated = STANDARD.translate("commit", null, error);
    }
    return Objects.requireNonNullElseGet(
        translated, () -> new UnexpectedRollbackException(error.getMessage(), error));
  }
}
