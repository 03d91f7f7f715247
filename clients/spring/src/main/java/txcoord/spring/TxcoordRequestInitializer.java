package txcoord.spring;

import java.net.URI;
import java.util.List;
import java.util.Locale;
import java.util.Objects;
import org.apache.commons.logging.Log;
import org.apache.commons.logging.LogFactory;
import org.springframework.http.client.ClientHttpRequest;
import org.springframework.http.client.ClientHttpRequestInitializer;
import org.springframework.util.Assert;
import org.springframework.util.PatternMatchUtils;

/**
 * Puts the context on requests to the hosts in {@code txcoord.outgoing.hosts}. Add this bean to an
 * HTTP client that is neither a bean nor made by one of Spring Boot's builders.
 */
public final class TxcoordRequestInitializer implements ClientHttpRequestInitializer {
  private static final Log LOG = LogFactory.getLog(TxcoordRequestInitializer.class);

  private final Txcoord txcoord;
  private final String[] patterns;

  TxcoordRequestInitializer(Txcoord txcoord, List<String> hosts) {
    this.txcoord = txcoord;
    this.patterns =
        hosts.stream().map(host -> host.toLowerCase(Locale.ROOT)).toArray(String[]::new);
    for (String pattern : patterns) {
      Assert.isTrue(
          !pattern.contains("/"),
          () -> "txcoord.outgoing.hosts takes HOST or HOST:PORT, not " + pattern);
    }
  }

  @Override
  public void initialize(ClientHttpRequest request) {
    if (Scope.current() == null) {
      return;
    }
    if (!isListed(request.getURI())) {
      LOG.debug("a call stays outside the transaction: its host is not in txcoord.outgoing.hosts");
      return;
    }
    txcoord.headers().forEach(request.getHeaders()::set);
  }

  private boolean isListed(URI uri) {
    // URI gives no host for a name with an underscore, as Compose's services often have.
    String authority = Objects.toString(uri.getRawAuthority(), "").toLowerCase(Locale.ROOT);
    String given = authority.substring(authority.lastIndexOf('@') + 1);
    String host = given.replaceFirst(":\\d*$", "");
    String usualPort = "https".equalsIgnoreCase(uri.getScheme()) ? ":443" : ":80";
    return PatternMatchUtils.simpleMatch(patterns, host)
        || PatternMatchUtils.simpleMatch(patterns, given.equals(host) ? host + usualPort : given);
  }
}
