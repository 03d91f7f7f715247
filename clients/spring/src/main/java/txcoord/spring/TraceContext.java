package txcoord.spring;

import io.micrometer.tracing.Tracer;
import java.util.function.Supplier;
import java.util.regex.Pattern;
import org.springframework.beans.factory.BeanFactory;
import org.springframework.util.ClassUtils;
import org.springframework.util.function.SingletonSupplier;

/** The current W3C traceparent: Micrometer's, else OpenTelemetry's, else the caller's. */
final class TraceContext {
  private static final Pattern TRACEPARENT =
      Pattern.compile("00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}");
  private static final boolean HAS_MICROMETER = has("io.micrometer.tracing.Tracer");
  private static final boolean HAS_OPENTELEMETRY = has("io.opentelemetry.api.trace.Span");

  private final Supplier<String> micrometer;

  TraceContext(BeanFactory beans) {
    micrometer = HAS_MICROMETER ? new Micrometer(beans) : () -> null;
  }

  private static boolean has(String type) {
    return ClassUtils.isPresent(type, TraceContext.class.getClassLoader());
  }

  /** Null if there is none. */
  String current() {
    Scope scope = Scope.current();
    return currentOr(scope == null ? null : scope.definition.traceparent());
  }

  String currentOr(String incoming) {
    String found = micrometer.get();
    if (!isValid(found) && HAS_OPENTELEMETRY) {
      found = OpenTelemetry.current();
    }
    return isValid(found) ? found : isValid(incoming) ? incoming : null;
  }

  private static boolean isValid(String traceparent) {
    return traceparent != null && TRACEPARENT.matcher(traceparent).matches();
  }

  /** Brave's trace ids may have only 64 bits. */
  private static String format(String traceId, String spanId, boolean isSampled) {
    String padding = "0".repeat(Math.max(0, 32 - traceId.length()));
    return "00-" + padding + traceId + "-" + spanId + (isSampled ? "-01" : "-00");
  }

  private static final class Micrometer implements Supplier<String> {
    private final Supplier<Tracer> tracer;

    Micrometer(BeanFactory beans) {
      tracer =
          SingletonSupplier.of(
              () -> beans.getBeanProvider(Tracer.class).getIfUnique(() -> Tracer.NOOP));
    }

    @Override
    public String get() {
      io.micrometer.tracing.Span span = tracer.get().currentSpan();
      if (span == null) {
        return null;
      }
      var ids = span.context();
      return format(ids.traceId(), ids.spanId(), Boolean.TRUE.equals(ids.sampled()));
    }
  }

  private static final class OpenTelemetry {
    static String current() {
      var ids = io.opentelemetry.api.trace.Span.current().getSpanContext();
      return ids.isValid() ? format(ids.getTraceId(), ids.getSpanId(), ids.isSampled()) : null;
    }
  }
}
