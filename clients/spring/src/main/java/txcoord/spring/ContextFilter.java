package txcoord.spring;

import jakarta.servlet.AsyncContext;
import jakarta.servlet.FilterChain;
import jakarta.servlet.ServletException;
import jakarta.servlet.ServletRequest;
import jakarta.servlet.ServletResponse;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletRequestWrapper;
import jakarta.servlet.http.HttpServletResponse;
import java.io.IOException;
import java.util.Collections;
import java.util.Set;
import java.util.concurrent.atomic.AtomicBoolean;
import org.springframework.core.Ordered;
import org.springframework.transaction.IllegalTransactionStateException;
import org.springframework.transaction.TransactionTimedOutException;
import org.springframework.web.filter.OncePerRequestFilter;
import org.springframework.web.util.ContentCachingResponseWrapper;

/**
 * Runs a request under its caller's transaction, and holds the response until its scope has ended.
 */
final class ContextFilter extends OncePerRequestFilter implements Ordered {
  /** Where {@link HandledExceptions} leaves an exception that becomes a response. */
  static final String HANDLED_EXCEPTION = "txcoord.exception";

  private final Txcoord txcoord;
  private final boolean isEnabled;
  private final AtomicBoolean hasWarned = new AtomicBoolean();

  ContextFilter(Txcoord txcoord, boolean isEnabled) {
    this.txcoord = txcoord;
    this.isEnabled = isEnabled;
  }

  /** After Spring Security, so that a request which it refuses touches no transaction. */
  @Override
  public int getOrder() {
    return 0;
  }

  @Override
  protected boolean shouldNotFilter(HttpServletRequest request) {
    boolean hasContext = request.getHeader(Txcoord.CONTEXT_HEADER) != null;
    if (hasContext && !isEnabled && !hasWarned.getAndSet(true)) {
      logger.warn(
          "A request has a txcoord-context header, but its work commits by itself,"
              + " because txcoord.incoming.enabled is false");
    }
    return !hasContext || !isEnabled;
  }

  @Override
  protected void doFilterInternal(
      HttpServletRequest request, HttpServletResponse response, FilterChain chain)
      throws ServletException, IOException {
    Set<String> contexts = Set.copyOf(Collections.list(request.getHeaders(Txcoord.CONTEXT_HEADER)));
    Request opened;
    try {
      // The path may hold ids or secrets, which do not belong in a span's name.
      opened =
          txcoord.open(
              String.join(" ", contexts), request.getHeader(Txcoord.TRACE_HEADER), "HTTP request");
    } catch (IllegalArgumentException error) {
      refuse(response, HttpServletResponse.SC_BAD_REQUEST, error);
      return;
    } catch (IllegalTransactionStateException | TransactionTimedOutException error) {
      refuse(response, HttpServletResponse.SC_CONFLICT, error);
      return;
    }
    ContentCachingResponseWrapper held = new ContentCachingResponseWrapper(response);
    try (opened) {
      chain.doFilter(new Synchronous(request), held);
      boolean hasThrown =
          request.getAttribute(HANDLED_EXCEPTION) instanceof Throwable exception
              && !opened.hasCommittedDespite(exception);
      if (!hasThrown && held.getStatus() < 500) {
        opened.succeed();
      }
    }
    held.copyBodyToResponse();
  }

  private static void refuse(HttpServletResponse response, int status, RuntimeException why)
      throws IOException {
    response.setStatus(status);
    response.setContentType("text/plain;charset=UTF-8");
    response.getWriter().println(why.getMessage());
  }

  /** Work on another thread would leave the transaction unnoticed. */
  private static final class Synchronous extends HttpServletRequestWrapper {
    Synchronous(HttpServletRequest request) {
      super(request);
    }

    @Override
    public AsyncContext startAsync() {
      throw new IllegalStateException("a request in a caller's transaction cannot be asynchronous");
    }

    @Override
    public AsyncContext startAsync(ServletRequest request, ServletResponse response) {
      return startAsync();
    }
  }
}
