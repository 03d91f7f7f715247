package txcoord.spring;

import java.sql.SQLException;
import java.util.Set;
import java.util.regex.Pattern;

/**
 * A call from another service. Its scope is the parent of all the call's work, and stays open to
 * the end, so that the caller cannot commit half of that work.
 */
final class Request implements AutoCloseable {
  private static final Pattern CONTEXT = Pattern.compile("[A-Za-z0-9._~+/=-]{1,1024}");

  private final Scope scope;
  private boolean hasSucceeded;

  Request(Source source, String context, String traceparent, String name) {
    String problem = "the " + Txcoord.CONTEXT_HEADER + " header is malformed or unknown";
    if (context == null || !CONTEXT.matcher(context).matches()) {
      throw new IllegalArgumentException(problem);
    }
    try {
      scope = Scope.anchored(source, Definition.of(context, "SUPPORTS", name, traceparent), true);
    } catch (SQLException error) {
      if (Set.of("UNKNOWN_SCOPE", "INVALID_REQUEST").contains(Errors.reason(error))) {
        throw new IllegalArgumentException(problem, error);
      }
      throw Errors.atBegin(error);
    }
  }

  void succeed() {
    hasSucceeded = true;
  }

  /** Whether a transaction's rules committed in spite of this exception. */
  boolean hasCommittedDespite(Throwable exception) {
    return exception == scope.excused;
  }

  /** With no work to undo, as after a failed NESTED or REQUIRES_NEW, the caller may go on. */
  @Override
  public void close() {
    scope.leave(hasSucceeded || !scope.holdsWork);
  }
}
