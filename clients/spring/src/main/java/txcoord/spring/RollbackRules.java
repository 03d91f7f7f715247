package txcoord.spring;

import java.lang.reflect.Modifier;
import org.aopalliance.intercept.MethodInterceptor;
import org.springframework.aop.framework.ProxyFactory;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.core.PriorityOrdered;
import org.springframework.transaction.interceptor.DelegatingTransactionAttribute;
import org.springframework.transaction.interceptor.TransactionAttribute;
import org.springframework.transaction.interceptor.TransactionAttributeSource;

/**
 * Shows a scope the exceptions that rollback rules judge, which a transaction manager never sees.
 */
final class RollbackRules implements BeanPostProcessor, PriorityOrdered {
  /** The attribute source is made as soon as any other post-processor is. */
  @Override
  public int getOrder() {
    return LOWEST_PRECEDENCE;
  }

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    if (!(bean instanceof TransactionAttributeSource)) {
      return bean;
    }
    ProxyFactory proxy = new ProxyFactory(bean);
    proxy.setProxyTargetClass(!Modifier.isFinal(bean.getClass().getModifiers()));
    proxy.addAdvice(
        (MethodInterceptor)
            call -> {
              Object result = call.proceed();
              return result instanceof TransactionAttribute rules ? new Watched(rules) : result;
            });
    return proxy.getProxy();
  }

  private static final class Watched extends DelegatingTransactionAttribute {
    private static final long serialVersionUID = 1;

    Watched(TransactionAttribute rules) {
      super(rules);
    }

    @Override
    public boolean rollbackOn(Throwable exception) {
      boolean rollsBack = super.rollbackOn(exception);
      Scope scope = Scope.current();
      if (scope != null && !rollsBack) {
        scope.excuse(exception);
      } else if (scope != null && scope.mark == null) {
        scope.cause = exception;
      }
      return rollsBack;
    }
  }
}
