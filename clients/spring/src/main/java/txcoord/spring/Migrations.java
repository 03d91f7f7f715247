package txcoord.spring;

import java.time.Duration;
import javax.sql.DataSource;
import liquibase.integration.spring.SpringLiquibase;
import org.flywaydb.core.Flyway;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.jdbc.datasource.SimpleDriverDataSource;

/** Gives migration tools long timeouts. Flyway holds its lock in a transaction that idles. */
final class Migrations {
  private Migrations() {}

  /**
   * A tool with a URL of its own, as from {@code spring.flyway.url}, has a DataSource with no pool.
   */
  private static DataSource patient(DataSource given, Duration timeout) {
    Source source = DataSources.sourceOf(given);
    if (source != null) {
      return source.withTimeout(timeout);
    }
    return given instanceof SimpleDriverDataSource ? Urls.withTimeout(given, timeout) : given;
  }

  record ForFlyway(Duration timeout) implements BeanPostProcessor {
    @Override
    public Object postProcessBeforeInitialization(Object bean, String name) {
      if (bean instanceof Flyway flyway && flyway.getConfiguration().getDataSource() != null) {
        var given = flyway.getConfiguration();
        return Flyway.configure(given.getClassLoader())
            .configuration(given)
            .dataSource(patient(given.getDataSource(), timeout))
            .load();
      }
      return bean;
    }
  }

  record ForLiquibase(Duration timeout) implements BeanPostProcessor {
    @Override
    public Object postProcessBeforeInitialization(Object bean, String name) {
      if (bean instanceof SpringLiquibase liquibase) {
        liquibase.setDataSource(patient(liquibase.getDataSource(), timeout));
      }
      return bean;
    }
  }
}
