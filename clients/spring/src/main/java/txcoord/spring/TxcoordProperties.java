package txcoord.spring;

import java.time.Duration;
import java.util.List;
import org.springframework.boot.context.properties.ConfigurationProperties;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.boot.context.properties.bind.DefaultValue;
import org.springframework.core.env.Environment;

/**
 * The {@code txcoord.*} properties.
 *
 * @param enabled Whether to use txcoord at all. Turn it off to run on a plain database.
 * @param incoming Requests from other services.
 * @param outgoing Requests to other services.
 * @param excludeDataSources Names of DataSource beans that do not lead to txcoord. Their work is
 *     outside its transactions.
 * @param migrationTimeout How long a transaction of Flyway or Liquibase may last, and idle.
 * @param outcomeTimeout How long to ask about a commit whose answer was lost.
 * @param callbackTimeout How long a callee's after-commit callbacks wait for the caller's
 *     transaction to end.
 */
@ConfigurationProperties("txcoord")
record TxcoordProperties(
    @DefaultValue("true") boolean enabled,
    @DefaultValue Incoming incoming,
    @DefaultValue Outgoing outgoing,
    @DefaultValue List<String> excludeDataSources,
    @DefaultValue("24h") Duration migrationTimeout,
    @DefaultValue("30s") Duration outcomeTimeout,
    @DefaultValue("10m") Duration callbackTimeout) {

  /**
   * @param enabled Whether a request with a txcoord-context header joins its caller's transaction.
   */
  record Incoming(@DefaultValue("false") boolean enabled) {}

  /**
   * @param hosts Hosts that may join this service's transactions, as HOST or HOST:PORT, where *
   *     matches any text.
   */
  record Outgoing(@DefaultValue List<String> hosts) {}

  /** Post-processors are made before beans of properties can be. */
  static TxcoordProperties of(Environment environment) {
    return Binder.get(environment).bindOrCreate("txcoord", TxcoordProperties.class);
  }
}
