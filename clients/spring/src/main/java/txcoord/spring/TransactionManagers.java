package txcoord.spring;

import javax.sql.DataSource;
import org.springframework.aop.framework.ProxyFactory;
import org.springframework.beans.BeanWrapper;
import org.springframework.beans.BeanWrapperImpl;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.transaction.support.AbstractPlatformTransactionManager;

/** Wraps each transaction manager whose DataSource leads to txcoord. */
final class TransactionManagers implements BeanPostProcessor {
  private final TraceContext trace;

  TransactionManagers(TraceContext trace) {
    this.trace = trace;
  }

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    if (!(bean instanceof AbstractPlatformTransactionManager manager)) {
      return bean;
    }
    // The managers for JDBC, JPA and Hibernate each have this property, but share no type for it.
    BeanWrapper wrapper = new BeanWrapperImpl(bean);
    if (!wrapper.isReadableProperty("dataSource")
        || !(wrapper.getPropertyValue("dataSource") instanceof DataSource dataSource)
        || !DataSources.isWrapped(dataSource)) {
      return bean;
    }
    // Its methods are final, so only its interfaces can be proxied.
    ProxyFactory proxy = new ProxyFactory(bean);
    proxy.addAdvice(new ScopingInterceptor(manager, dataSource, trace));
    return proxy.getProxy();
  }
}
