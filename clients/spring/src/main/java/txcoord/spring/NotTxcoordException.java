package txcoord.spring;

import org.springframework.boot.diagnostics.AbstractFailureAnalyzer;
import org.springframework.boot.diagnostics.FailureAnalysis;

/** A DataSource leads to something other than txcoord. */
final class NotTxcoordException extends IllegalStateException {
  private static final long serialVersionUID = 1;

  NotTxcoordException(String bean, String url, Throwable cause) {
    super("The DataSource '" + bean + "' does not lead to txcoord: " + url, cause);
  }

  static final class Analyzer extends AbstractFailureAnalyzer<NotTxcoordException> {
    @Override
    protected FailureAnalysis analyze(Throwable root, NotTxcoordException cause) {
      String action =
          "Point its URL at txcoord's PostgreSQL port, as in"
              + " spring.datasource.url=jdbc:postgresql://127.0.0.1:6543/primary."
              + " To keep it outside txcoord, name the bean in txcoord.exclude-data-sources."
              + " To run without txcoord, set txcoord.enabled=false.";
      return new FailureAnalysis(cause.getMessage(), action, cause);
    }
  }
}
