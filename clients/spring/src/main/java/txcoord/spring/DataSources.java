package txcoord.spring;

import java.lang.reflect.Modifier;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.Collection;
import java.util.List;
import java.util.concurrent.CopyOnWriteArrayList;
import javax.sql.DataSource;
import org.aopalliance.intercept.MethodInterceptor;
import org.aopalliance.intercept.MethodInvocation;
import org.springframework.aop.framework.ProxyFactory;
import org.springframework.beans.factory.DisposableBean;
import org.springframework.beans.factory.ListableBeanFactory;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.context.SmartLifecycle;
import org.springframework.jdbc.datasource.DelegatingDataSource;
import org.springframework.jdbc.datasource.lookup.AbstractRoutingDataSource;
import org.springframework.util.Assert;

/** Wraps each DataSource bean, so that its connections join the thread's scope. */
final class DataSources implements BeanPostProcessor, SmartLifecycle, DisposableBean {
  private final TxcoordProperties properties;
  private final ListableBeanFactory beans;
  private final Outcomes outcomes;
  private final List<Source> sources = new CopyOnWriteArrayList<>();
  private volatile boolean isRunning;

  DataSources(TxcoordProperties properties, ListableBeanFactory beans) {
    this.properties = properties;
    this.beans = beans;
    this.outcomes = new Outcomes(properties);
  }

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    if (!(bean instanceof DataSource target)
        || properties.excludeDataSources().contains(name)
        || isWrapped(target)) {
      return bean;
    }
    Source source = new Source(target, outcomes);
    source.checkIsTxcoord(name);
    sources.add(source);
    ProxyFactory proxy = new ProxyFactory(bean);
    // Applications inject HikariDataSource by its class.
    proxy.setProxyTargetClass(!Modifier.isFinal(bean.getClass().getModifiers()));
    proxy.addAdvice((MethodInterceptor) call -> intercept(source, call));
    return proxy.getProxy();
  }

  private static Object intercept(Source source, MethodInvocation call) throws Throwable {
    String method = call.getMethod().getName();
    Object[] args = call.getArguments();
    if (args.length == 1 && args[0] == Source.class) {
      return method.equals("unwrap") ? source : true;
    }
    if (!method.equals("getConnection")) {
      return call.proceed();
    }
    boolean isInner = args.length == 0 && (Scope.current() != null || Scope.isInCompletion());
    Connection connection = isInner ? source.borrowInner() : (Connection) call.proceed();
    return new ScopedConnection(source, connection).proxy;
  }

  /** Whether its connections come from a DataSource that has been wrapped. */
  static boolean isWrapped(DataSource dataSource) {
    if (dataSource instanceof AbstractRoutingDataSource router) {
      Collection<DataSource> targets = router.getResolvedDataSources().values();
      if (targets.stream().anyMatch(DataSources::isWrapped)) {
        return true;
      }
    }
    if (dataSource instanceof DelegatingDataSource delegating
        && isWrapped(delegating.getTargetDataSource())) {
      return true;
    }
    return sourceOf(dataSource) != null;
  }

  /** Null if it has none. */
  static Source sourceOf(DataSource dataSource) {
    try {
      return dataSource != null && dataSource.isWrapperFor(Source.class)
          ? dataSource.unwrap(Source.class)
          : null;
    } catch (SQLException | IllegalStateException noTarget) {
      return null;
    }
  }

  /** Any of them can hold a scope that runs no statement. */
  Source any() {
    if (sources.isEmpty()) {
      beans.getBeansOfType(DataSource.class);
    }
    Assert.state(!sources.isEmpty(), "no DataSource bean leads to txcoord");
    return sources.get(0);
  }

  @Override
  public void start() {
    isRunning = true;
  }

  @Override
  public boolean isRunning() {
    return isRunning;
  }

  /** After the web server has stopped, and while the beans that callbacks use are still there. */
  @Override
  public int getPhase() {
    return 0;
  }

  @Override
  public void stop() {
    isRunning = false;
    outcomes.drain();
  }

  @Override
  public void destroy() {
    outcomes.close();
    sources.forEach(Source::close);
  }
}
