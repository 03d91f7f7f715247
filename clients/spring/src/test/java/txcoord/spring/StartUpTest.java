package txcoord.spring;

import static org.assertj.core.api.Assertions.assertThat;

import com.zaxxer.hikari.HikariDataSource;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import javax.sql.DataSource;
import liquibase.integration.spring.SpringLiquibase;
import org.flywaydb.core.Flyway;
import org.junit.jupiter.api.Test;
import org.springframework.boot.autoconfigure.AutoConfigurations;
import org.springframework.boot.test.context.runner.ApplicationContextRunner;
import org.springframework.context.annotation.Bean;

class StartUpTest {
  static ApplicationContextRunner appOn(String url) {
    return new ApplicationContextRunner()
        .withConfiguration(AutoConfigurations.of(TxcoordAutoConfiguration.class))
        .withBean(
            "dataSource",
            HikariDataSource.class,
            () -> {
              HikariDataSource pool = new HikariDataSource();
              pool.setJdbcUrl(url);
              pool.setMinimumIdle(0);
              return pool;
            });
  }

  @Test
  void aUrlThatIsNotTxcoordsStopsTheApplication() {
    ApplicationContextRunner app = appOn(Stack.directUrl());
    app.run(
        context ->
            assertThat(
                    new NotTxcoordException.Analyzer()
                        .analyze(context.getStartupFailure())
                        .getDescription())
                .contains("'dataSource' does not lead to txcoord")
                .doesNotContain("password"));
    for (String property :
        List.of("txcoord.enabled=false", "txcoord.exclude-data-sources=dataSource")) {
      app.withPropertyValues(property).run(context -> assertThat(context).hasNotFailed());
    }
  }

  @Test
  void migrationsOutlastTheApplicationsTimeouts() {
    String url =
        Stack.url("second")
            + "&options=-c%20txcoord.timeout=500ms%20-c%20txcoord.idle_timeout=500ms";
    appOn(url)
        .withUserConfiguration(Tools.class)
        .run(
            context -> {
              assertThat(context.getBean(Flyway.class).migrate().success).isTrue();
              assertThat(
                      Stack.outside("second").queryForList("select * from by_flyway, by_liquibase"))
                  .hasSize(1);
            });
  }

  static class Tools {
    @Bean
    Flyway flyway(DataSource dataSource) {
      return Flyway.configure()
          .dataSource(dataSource)
          .locations("flyway")
          .baselineOnMigrate(true)
          .baselineVersion("0")
          .load();
    }

    @Bean
    SpringLiquibase liquibase(DataSource dataSource) {
      SpringLiquibase liquibase = new SpringLiquibase();
      liquibase.setDataSource(dataSource);
      liquibase.setChangeLog("classpath:liquibase.sql");
      liquibase.setAnalyticsEnabled(false);
      return liquibase;
    }
  }

  @Test
  void idesAreToldOfEachProperty() throws IOException {
    assertThat(
            Files.readString(Path.of("target/classes/META-INF/spring-configuration-metadata.json")))
        .contains("txcoord.incoming.enabled", "txcoord.outgoing.hosts", "Hosts that may join");
  }
}
