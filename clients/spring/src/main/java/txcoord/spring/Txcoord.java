package txcoord.spring;

import java.util.Map;
import java.util.Optional;
import java.util.TreeMap;
import java.util.function.Supplier;

/** What an application asks of txcoord beyond {@code @Transactional}. Inject it as a bean. */
public final class Txcoord {
  static final String CONTEXT_HEADER = "txcoord-context";
  static final String TRACE_HEADER = "traceparent";

  private final Supplier<Source> source;
  private final TraceContext trace;

  Txcoord(Supplier<Source> source, TraceContext trace) {
    this.source = source;
    this.trace = trace;
  }

  /** Work that gives a result, and may throw. */
  @FunctionalInterface
  public interface Work<T, E extends Exception> {
    T run() throws E;
  }

  /**
   * Gives the headers that let a callee join the current transaction, or none outside one. It first
   * flushes the EntityManager, so that the callee sees this service's changes.
   */
  public Map<String, String> headers() {
    Scope scope = Scope.current();
    if (scope == null) {
      return Map.of();
    }
    String context = scope.share();
    String traceparent = trace.current();
    return traceparent == null
        ? Map.of(CONTEXT_HEADER, context)
        : Map.of(CONTEXT_HEADER, context, TRACE_HEADER, traceparent);
  }

  /**
   * Runs {@code work} under the transaction that a caller's headers name, if they name one. If it
   * throws, what it did in that transaction is rolled back. Send the reply after this returns.
   *
   * @throws IllegalArgumentException if the context is malformed, or the server never issued it
   */
  public <T, E extends Exception> T accept(Map<String, String> headers, Work<T, E> work) throws E {
    Map<String, String> anyCase = new TreeMap<>(String.CASE_INSENSITIVE_ORDER);
    anyCase.putAll(headers);
    if (!anyCase.containsKey(CONTEXT_HEADER)) {
      return work.run();
    }
    try (Request request = open(anyCase.get(CONTEXT_HEADER), anyCase.get(TRACE_HEADER), "accept")) {
      T result = work.run();
      request.succeed();
      return result;
    }
  }

  /**
   * Gives a key to each outermost transaction that {@code work} begins. At most one transaction
   * ever commits under a key, and a later one gets {@link AlreadyCommittedException}.
   */
  public <T, E extends Exception> T withIdempotencyKey(String key, Work<T, E> work) throws E {
    return IdempotencyKey.apply(key, work);
  }

  /** Gives the current transaction's id, which is safe to log. It is empty outside one. */
  public Optional<String> transactionId() {
    return Optional.ofNullable(Scope.current()).map(scope -> scope.opened.transactionId());
  }

  Request open(String context, String traceparent, String name) {
    return new Request(source.get(), context, trace.currentOr(traceparent), name);
  }
}
