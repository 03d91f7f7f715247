package txcoord.spring;

import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Properties;
import javax.sql.DataSource;
import org.postgresql.Driver;
import org.springframework.boot.jdbc.DataSourceBuilder;
import org.springframework.jdbc.datasource.SimpleDriverDataSource;

/** Adds txcoord's start-up options to JDBC URLs. */
final class Urls {
  private Urls() {}

  /** Its other options stay. Of two that set the same, the later wins. */
  static String withTimeout(String url, Duration timeout) {
    Properties given = Driver.parseURL(url, null);
    if (given == null) {
      return url;
    }
    String options =
        "%2$s -c txcoord.timeout=%1$d -c txcoord.idle_timeout=%1$d"
            .formatted(timeout.toMillis(), given.getProperty("options", ""));
    String separator = url.contains("?") ? "&" : "?";
    return url + separator + "options=" + URLEncoder.encode(options, StandardCharsets.UTF_8);
  }

  /** Gives a DataSource with no pool, and the same login. */
  static DataSource withTimeout(DataSource original, Duration timeout) {
    SimpleDriverDataSource copy =
        DataSourceBuilder.derivedFrom(original).type(SimpleDriverDataSource.class).build();
    copy.setUrl(withTimeout(copy.getUrl(), timeout));
    return copy;
  }
}
