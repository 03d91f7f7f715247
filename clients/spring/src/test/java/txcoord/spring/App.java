package txcoord.spring;

import com.zaxxer.hikari.HikariDataSource;
import io.micrometer.tracing.test.simple.SimpleTracer;
import jakarta.persistence.Entity;
import jakarta.persistence.EntityManagerFactory;
import jakarta.persistence.Id;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.Supplier;
import javax.sql.DataSource;
import org.springframework.beans.factory.annotation.Qualifier;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.context.annotation.Import;
import org.springframework.context.annotation.Primary;
import org.springframework.http.ResponseEntity;
import org.springframework.jdbc.support.JdbcTransactionManager;
import org.springframework.orm.jpa.JpaTransactionManager;
import org.springframework.transaction.PlatformTransactionManager;
import org.springframework.transaction.annotation.Isolation;
import org.springframework.transaction.annotation.Propagation;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.transaction.event.TransactionalEventListener;
import org.springframework.web.bind.annotation.ExceptionHandler;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestHeader;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestClient;
import org.springframework.web.servlet.ModelAndView;

/**
 * A plain application with two DataSources. It serves its own calls, by running what a test has
 * left.
 */
@Configuration
@EnableAutoConfiguration
@Import({App.Methods.class, App.Callee.class})
class App {
  @Bean
  @Primary
  HikariDataSource dataSource() {
    HikariDataSource pool = new HikariDataSource();
    pool.setJdbcUrl(Stack.url("primary"));
    pool.setMaximumPoolSize(8);
    return pool;
  }

  @Bean
  HikariDataSource second() {
    HikariDataSource pool = new HikariDataSource();
    pool.setJdbcUrl(Stack.url("second"));
    return pool;
  }

  @Bean
  JdbcTransactionManager secondManager(@Qualifier("second") DataSource second) {
    return new JdbcTransactionManager(second);
  }

  @Bean
  @Primary
  PlatformTransactionManager transactionManager(
      DataSource dataSource, EntityManagerFactory entities, @Value("${manager}") String kind) {
    return kind.equals("jpa")
        ? new JpaTransactionManager(entities)
        : new JdbcTransactionManager(dataSource);
  }

  @Bean
  RestClient restClient() {
    return RestClient.create();
  }

  @Bean
  SimpleTracer tracer() {
    return new SimpleTracer();
  }

  @Entity(name = "item")
  static class Item {
    @Id int k;
  }

  static class Declined extends RuntimeException {
    private static final long serialVersionUID = 1;
  }

  static class Methods {
    @Transactional(label = "billing")
    public void required(Runnable work) {
      work.run();
    }

    @Transactional(propagation = Propagation.REQUIRES_NEW)
    public void requiresNew(Runnable work) {
      work.run();
    }

    @Transactional(propagation = Propagation.NOT_SUPPORTED)
    public void notSupported(Runnable work) {
      work.run();
    }

    @Transactional(propagation = Propagation.NESTED)
    public void nested(Runnable work) {
      work.run();
    }

    @Transactional(propagation = Propagation.MANDATORY, readOnly = true)
    public void mandatoryReadOnly(Runnable work) {
      work.run();
    }

    @Transactional(isolation = Isolation.SERIALIZABLE)
    public void serializable(Runnable work) {
      work.run();
    }

    @Transactional(timeout = 1)
    public void brief(Runnable work) {
      work.run();
    }

    @Transactional(noRollbackFor = Declined.class)
    public void tolerant(Runnable work) {
      work.run();
    }

    @Transactional("secondManager")
    public void onSecond(Runnable work) {
      work.run();
    }
  }

  record Notice(List<String> log) {}

  @RestController
  static class Callee {
    static final Map<String, Supplier<Integer>> WORK = new ConcurrentHashMap<>();

    @PostMapping("/work/{id}")
    ResponseEntity<String> work(@PathVariable String id) {
      return ResponseEntity.status(WORK.get(id).get()).body("done");
    }

    @PostMapping("/header")
    String header(@RequestHeader(name = "txcoord-context", defaultValue = "none") String context) {
      return context;
    }

    @PostMapping("/async")
    Callable<String> async() {
      return () -> "done";
    }

    @ExceptionHandler
    ResponseEntity<String> declined(Declined error) {
      return ResponseEntity.status(409).body("declined");
    }

    @ExceptionHandler
    ModelAndView asView(UnsupportedOperationException error) {
      return new ModelAndView((model, request, response) -> response.setStatus(422));
    }

    @TransactionalEventListener
    void committed(Notice notice) {
      notice.log().add("event");
    }
  }
}
