package txcoord.spring;

import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;
import org.springframework.core.PriorityOrdered;
import org.springframework.web.servlet.HandlerExceptionResolver;
import org.springframework.web.servlet.ModelAndView;

/** Tells the filter of a controller's exception, before another resolver makes it a response. */
final class HandledExceptions implements HandlerExceptionResolver, PriorityOrdered {
  @Override
  public int getOrder() {
    return HIGHEST_PRECEDENCE;
  }

  @Override
  public ModelAndView resolveException(
      HttpServletRequest request, HttpServletResponse response, Object handler, Exception error) {
    request.setAttribute(ContextFilter.HANDLED_EXCEPTION, error);
    return null;
  }
}
