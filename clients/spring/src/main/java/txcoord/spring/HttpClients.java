package txcoord.spring;

import java.lang.reflect.InvocationHandler;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.util.Collection;
import java.util.List;
import java.util.function.Supplier;
import org.springframework.beans.factory.config.BeanPostProcessor;
import org.springframework.http.client.ClientHttpRequestInitializer;
import org.springframework.util.ClassUtils;
import org.springframework.util.ReflectionUtils;
import org.springframework.web.client.RestClient;

/**
 * Adds the initializer to HTTP clients and their builders. Spring Boot's customizers would do for
 * the builders, but their packages differ between versions 3 and 4.
 */
final class HttpClients implements BeanPostProcessor {
  private final ClientHttpRequestInitializer initializer;

  HttpClients(Supplier<TxcoordRequestInitializer> lazy) {
    this.initializer = request -> lazy.get().initialize(request);
  }

  @Override
  public Object postProcessAfterInitialization(Object bean, String name) {
    if (bean instanceof RestClient.Builder builder) {
      builder.requestInitializers(this::addTo);
    } else if (bean instanceof RestClient client) {
      return client.mutate().requestInitializers(this::addTo).build();
    } else if (bean.getClass()
        .getName()
        .matches("org\\.springframework\\.boot\\..*\\.RestTemplateBuilder")) {
      return customize(bean);
    } else {
      addToTemplate(bean);
    }
    return bean;
  }

  private void addTo(List<ClientHttpRequestInitializer> initializers) {
    if (!initializers.contains(initializer)) {
      initializers.add(initializer);
    }
  }

  // Applications still use RestTemplate, whatever its future.
  @SuppressWarnings({"deprecation", "removal"})
  private void addToTemplate(Object bean) {
    if (bean instanceof org.springframework.web.client.RestTemplate template) {
      addTo(template.getClientHttpRequestInitializers());
    }
  }

  private Object customize(Object builder) {
    ClassLoader loader = builder.getClass().getClassLoader();
    String type = builder.getClass().getPackageName() + ".RestTemplateCustomizer";
    InvocationHandler adding =
        (self, method, args) -> {
          if (method.getDeclaringClass() == Object.class) {
            return method.invoke(this, args);
          }
          addToTemplate(args[0]);
          return null;
        };
    Object customizer =
        Proxy.newProxyInstance(
            loader, new Class<?>[] {ClassUtils.resolveClassName(type, loader)}, adding);
    Method add =
        ClassUtils.getMethod(builder.getClass(), "additionalCustomizers", Collection.class);
    return ReflectionUtils.invokeMethod(add, builder, List.of(customizer));
  }
}
