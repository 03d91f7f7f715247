package txcoord.spring;

import liquibase.integration.spring.SpringLiquibase;
import org.flywaydb.core.Flyway;
import org.springframework.beans.factory.BeanFactory;
import org.springframework.beans.factory.ListableBeanFactory;
import org.springframework.beans.factory.ObjectProvider;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.boot.autoconfigure.condition.ConditionalOnProperty;
import org.springframework.boot.autoconfigure.condition.ConditionalOnWebApplication;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.core.env.Environment;
import org.springframework.util.function.SingletonSupplier;
import org.springframework.web.client.RestClient;
import org.springframework.web.client.support.RestClientHttpServiceGroupConfigurer;

/**
 * Sets txcoord up. Applications use {@link Txcoord} and the {@code txcoord.*} properties, not this.
 */
@AutoConfiguration
@ConditionalOnProperty(name = "txcoord.enabled", matchIfMissing = true)
public final class TxcoordAutoConfiguration {
  private TxcoordAutoConfiguration() {}

  @Bean
  static DataSources txcoordDataSources(Environment environment, ListableBeanFactory beans) {
    return new DataSources(TxcoordProperties.of(environment), beans);
  }

  @Bean
  static TransactionManagers txcoordTransactionManagers(BeanFactory beans) {
    return new TransactionManagers(new TraceContext(beans));
  }

  @Bean
  static RollbackRules txcoordRollbackRules() {
    return new RollbackRules();
  }

  @Bean
  static Txcoord txcoord(DataSources sources, BeanFactory beans) {
    return new Txcoord(sources::any, new TraceContext(beans));
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnWebApplication(type = ConditionalOnWebApplication.Type.SERVLET)
  static class Incoming {
    @Bean
    ContextFilter txcoordFilter(Txcoord txcoord, Environment environment) {
      return new ContextFilter(txcoord, TxcoordProperties.of(environment).incoming().enabled());
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(name = "org.springframework.web.servlet.DispatcherServlet")
  static class WithMvc {
    @Bean
    HandledExceptions txcoordHandledExceptions() {
      return new HandledExceptions();
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(RestClient.class)
  static class Outgoing {
    @Bean
    TxcoordRequestInitializer txcoordRequestInitializer(Txcoord txcoord, Environment environment) {
      return new TxcoordRequestInitializer(
          txcoord, TxcoordProperties.of(environment).outgoing().hosts());
    }

    @Bean
    static HttpClients txcoordHttpClients(ObjectProvider<TxcoordRequestInitializer> initializer) {
      return new HttpClients(SingletonSupplier.of(initializer::getObject));
    }
  }

  /** For {@code @ImportHttpServices}, which Spring Boot 4 has. */
  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(RestClientHttpServiceGroupConfigurer.class)
  static class HttpServices {
    @Bean
    RestClientHttpServiceGroupConfigurer txcoordHttpServices(
        TxcoordRequestInitializer initializer) {
      return groups ->
          groups.forEachClient((group, client) -> client.requestInitializer(initializer));
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(Flyway.class)
  static class WithFlyway {
    @Bean
    static Migrations.ForFlyway txcoordFlyway(Environment environment) {
      return new Migrations.ForFlyway(TxcoordProperties.of(environment).migrationTimeout());
    }
  }

  @Configuration(proxyBeanMethods = false)
  @ConditionalOnClass(SpringLiquibase.class)
  static class WithLiquibase {
    @Bean
    static Migrations.ForLiquibase txcoordLiquibase(Environment environment) {
      return new Migrations.ForLiquibase(TxcoordProperties.of(environment).migrationTimeout());
    }
  }
}
