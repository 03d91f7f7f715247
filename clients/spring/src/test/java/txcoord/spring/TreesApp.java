package txcoord.spring;

import java.io.IOException;
import java.util.List;
import org.json.JSONArray;
import org.json.JSONException;
import org.json.JSONObject;
import org.springframework.beans.factory.annotation.Autowired;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.core.env.Environment;
import org.springframework.dao.DataAccessException;
import org.springframework.dao.DuplicateKeyException;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.transaction.CannotCreateTransactionException;
import org.springframework.transaction.IllegalTransactionStateException;
import org.springframework.transaction.PlatformTransactionManager;
import org.springframework.transaction.TransactionStatus;
import org.springframework.transaction.UnexpectedRollbackException;
import org.springframework.transaction.interceptor.NoRollbackRuleAttribute;
import org.springframework.transaction.interceptor.RollbackRuleAttribute;
import org.springframework.transaction.interceptor.RuleBasedTransactionAttribute;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestBody;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestTemplate;

/**
 * Plays Spring's conformance cases. Every call goes over HTTP to the JVM that is not the caller's.
 */
@Configuration
@EnableAutoConfiguration(
    excludeName = {
      "org.springframework.boot.hibernate.autoconfigure.HibernateJpaAutoConfiguration",
      "org.springframework.boot.autoconfigure.orm.jpa.HibernateJpaAutoConfiguration"
    })
@RestController
@SuppressWarnings("removal") // RestTemplate
class TreesApp {
  @Autowired JdbcTemplate jdbc;
  @Autowired PlatformTransactionManager manager;
  @Autowired RestTemplate http;
  @Autowired Environment environment;

  static class Business extends RuntimeException {
    private static final long serialVersionUID = 1;
  }

  static class OutOfStock extends Business {
    private static final long serialVersionUID = 1;
  }

  static class Payment extends Exception {
    private static final long serialVersionUID = 1;
  }

  @Bean
  static RestTemplate http() {
    return new RestTemplate();
  }

  static ConfigurableApplicationContext start() {
    return SpringApplication.run(
        TreesApp.class,
        "--server.port=0",
        "--server.address=127.0.0.1",
        "--spring.datasource.url=" + Stack.url("primary"),
        "--spring.data.jpa.repositories.enabled=false",
        "--spring.flyway.enabled=false",
        "--spring.liquibase.enabled=false",
        "--txcoord.incoming.enabled=true",
        "--txcoord.outgoing.hosts=127.0.0.1");
  }

  /** Serves until its input ends. */
  public static void main(String[] args) throws IOException {
    try (ConfigurableApplicationContext app = start()) {
      System.out.println("port " + app.getEnvironment().getProperty("local.server.port"));
      System.in.read();
    }
  }

  @PostMapping("/scope")
  String serve(@RequestBody String scope, @RequestParam String caller) throws JSONException {
    JSONArray events = new JSONArray();
    return new JSONObject()
        .put("error", play(new JSONObject(scope), caller, events))
        .put("events", events)
        .toString();
  }

  /** Gives the name of the error that escapes, or null. */
  String play(JSONObject scope, String peer, JSONArray events) throws JSONException {
    var rules = new RuleBasedTransactionAttribute();
    String name = scope.getString("name");
    rules.setName(name);
    rules.setPropagationBehaviorName("PROPAGATION_" + scope.getString("propagation"));
    rules.setReadOnly(scope.optBoolean("read_only"));
    for (String kind : List.of("rollback_for", "no_rollback_for")) {
      for (int index = 0; scope.has(kind) && index < scope.getJSONArray(kind).length(); index++) {
        Class<?> type = error(scope.getJSONArray(kind).getString(index)).getClass();
        rules
            .getRollbackRules()
            .add(
                kind.startsWith("no")
                    ? new NoRollbackRuleAttribute(type)
                    : new RollbackRuleAttribute(type));
      }
    }
    try {
      TransactionStatus status = manager.getTransaction(rules);
      try {
        events.put(name + " " + jdbc.queryForObject("select txcoord.kind()", String.class));
        runSteps(scope, status, peer, events);
      } catch (Exception error) {
        if (rules.rollbackOn(error)) {
          manager.rollback(status);
        } else {
          manager.commit(status);
        }
        throw error;
      }
      manager.commit(status);
      events.put(name + " returns");
      return null;
    } catch (Exception error) {
      String type =
          error instanceof DataAccessException
              ? "SqlFailed"
              : error.getClass().getSimpleName().replace("Exception", "");
      events.put(name + " raises " + type);
      return type;
    }
  }

  private void runSteps(JSONObject scope, TransactionStatus status, String peer, JSONArray events)
      throws Exception {
    JSONArray steps = scope.getJSONArray("steps");
    for (int index = 0; index < steps.length(); index++) {
      JSONObject step = steps.getJSONObject(index);
      switch (step.getString("op")) {
        case "insert" -> jdbc.update("insert into item values (?)", step.getInt("key"));
        case "bad_sql" -> jdbc.update("insert into item values (null)");
        case "set_rollback_only" -> status.setRollbackOnly();
        case "read" ->
            events.put(
                scope.getString("name")
                    + " sees "
                    + new JSONArray(
                        jdbc.queryForList("select k from item order by k", Integer.class)));
        default -> {
          String url =
              "http://127.0.0.1:"
                  + peer
                  + "/scope?caller="
                  + environment.getProperty("local.server.port");
          JSONObject reply =
              new JSONObject(
                  http.postForObject(url, step.getJSONObject("scope").toString(), String.class));
          JSONArray theirs = reply.getJSONArray("events");
          for (int at = 0; at < theirs.length(); at++) {
            events.put(theirs.get(at));
          }
          if (reply.has("error") && !step.optBoolean("catch")) {
            throw error(reply.getString("error"));
          }
        }
      }
    }
    if (scope.has("raises")) {
      throw error(scope.getString("raises"));
    }
  }

  private static Exception error(String name) {
    return switch (name) {
      case "Business" -> new Business();
      case "OutOfStock" -> new OutOfStock();
      case "Payment" -> new Payment();
      case "SqlFailed" -> new DuplicateKeyException(name);
      case "IllegalTransactionState" -> new IllegalTransactionStateException(name);
      case "UnexpectedRollback" -> new UnexpectedRollbackException(name);
      case "CannotCreateTransaction" -> new CannotCreateTransactionException(name);
      default -> throw new AssertionError(name);
    };
  }
}
