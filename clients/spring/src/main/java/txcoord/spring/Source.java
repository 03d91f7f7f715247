package txcoord.spring;

import java.sql.Connection;
import java.sql.SQLException;
import java.sql.Statement;
import java.time.Duration;
import javax.sql.DataSource;
import org.apache.commons.logging.Log;
import org.apache.commons.logging.LogFactory;
import org.springframework.util.ClassUtils;

/** One of the application's DataSources, and the pools that are made from it. */
final class Source implements AutoCloseable {
  private static final Log LOG = LogFactory.getLog(Source.class);
  private static final boolean HAS_HIKARI =
      ClassUtils.isPresent("com.zaxxer.hikari.HikariDataSource", Source.class.getClassLoader());

  final Outcomes outcomes;
  private final DataSource target;
  private final HikariCopies copies;
  private volatile DataSource inner;

  Source(DataSource target, Outcomes outcomes) {
    this.target = target;
    this.outcomes = outcomes;
    this.copies = HAS_HIKARI ? HikariCopies.of(target) : null;
  }

  /**
   * For a thread that holds up a transaction already. If it waited for the application's pool,
   * whose connections other such threads hold, none could go on. These cost txcoord no database
   * connection.
   */
  Connection borrowInner() throws SQLException {
    if (inner == null) {
      synchronized (this) {
        if (inner == null) {
          inner = copies == null ? target : copies.copy("inner", url -> url);
        }
      }
    }
    return inner.getConnection();
  }

  /** Gives a DataSource whose transactions may last, and idle, for this long. */
  DataSource withTimeout(Duration timeout) {
    if (copies != null) {
      return copies.copy("migrations", url -> Urls.withTimeout(url, timeout));
    }
    return Urls.withTimeout(target, timeout);
  }

  /** A database that is down is left to fail at its first use, as without txcoord. */
  void checkIsTxcoord(String bean) {
    try (Connection connection = target.getConnection();
        Statement statement = connection.createStatement()) {
      try {
        statement.execute("SELECT txcoord.kind()");
      } catch (SQLException error) {
        // The rest of a URL may hold a password.
        String url = connection.getMetaData().getURL().split("[?;]")[0];
        throw new NotTxcoordException(bean, url, error);
      }
    } catch (SQLException error) {
      LOG.warn("The DataSource '" + bean + "' could not be checked: " + error.getMessage());
    }
  }

  @Override
  public void close() {
    if (copies != null) {
      copies.close();
    }
  }
}
