package txcoord.spring;

import com.zaxxer.hikari.HikariConfig;
import com.zaxxer.hikari.HikariDataSource;
import java.util.List;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.function.UnaryOperator;
import javax.sql.DataSource;

/** Pools with the settings of the application's own, which grow on demand and shrink to nothing. */
final class HikariCopies {
  private static final int MAX_SIZE = 2_000;

  private final HikariDataSource original;
  private final List<HikariDataSource> made = new CopyOnWriteArrayList<>();

  private HikariCopies(HikariDataSource original) {
    this.original = original;
  }

  /** Null for any other kind of pool. */
  static HikariCopies of(DataSource pool) {
    return pool instanceof HikariDataSource hikari ? new HikariCopies(hikari) : null;
  }

  DataSource copy(String purpose, UnaryOperator<String> changeUrl) {
    HikariConfig config = new HikariConfig();
    original.copyStateTo(config);
    config.setPoolName(original.getPoolName() + "-txcoord-" + purpose);
    config.setMaximumPoolSize(MAX_SIZE);
    config.setMinimumIdle(0);
    config.setInitializationFailTimeout(-1);
    if (original.getJdbcUrl() != null) {
      config.setJdbcUrl(changeUrl.apply(original.getJdbcUrl()));
    }
    HikariDataSource pool = new HikariDataSource(config);
    made.add(pool);
    return pool;
  }

  void close() {
    made.forEach(HikariDataSource::close);
  }
}
