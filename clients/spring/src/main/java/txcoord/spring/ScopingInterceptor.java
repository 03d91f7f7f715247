package txcoord.spring;

import static org.springframework.transaction.TransactionDefinition.PROPAGATION_NESTED;
import static org.springframework.transaction.TransactionDefinition.PROPAGATION_NEVER;
import static org.springframework.transaction.TransactionDefinition.PROPAGATION_NOT_SUPPORTED;
import static org.springframework.transaction.TransactionDefinition.PROPAGATION_REQUIRED;
import static org.springframework.transaction.TransactionDefinition.PROPAGATION_REQUIRES_NEW;
import static org.springframework.transaction.TransactionDefinition.TIMEOUT_DEFAULT;

import java.sql.Connection;
import java.sql.SQLException;
import java.util.List;
import java.util.Objects;
import javax.sql.DataSource;
import org.aopalliance.intercept.MethodInterceptor;
import org.aopalliance.intercept.MethodInvocation;
import org.springframework.jdbc.datasource.DataSourceUtils;
import org.springframework.transaction.IllegalTransactionStateException;
import org.springframework.transaction.TransactionDefinition;
import org.springframework.transaction.TransactionStatus;
import org.springframework.transaction.UnexpectedRollbackException;
import org.springframework.transaction.annotation.Propagation;
import org.springframework.transaction.interceptor.TransactionAttribute;
import org.springframework.transaction.support.AbstractPlatformTransactionManager;
import org.springframework.transaction.support.DefaultTransactionDefinition;

/**
 * Makes each of a manager's transactions a scope. Spring still handles a method that takes part in
 * a transaction of the same manager. Otherwise Spring begins a block, and txcoord says what it is.
 */
final class ScopingInterceptor implements MethodInterceptor {
  private final AbstractPlatformTransactionManager manager;
  private final DataSource dataSource;
  private final TraceContext trace;

  ScopingInterceptor(
      AbstractPlatformTransactionManager manager, DataSource dataSource, TraceContext trace) {
    this.manager = manager;
    this.dataSource = dataSource;
    this.trace = trace;
  }

  @Override
  public Object invoke(MethodInvocation call) throws Throwable {
    switch (call.getMethod().getName()) {
      case "getTransaction":
        TransactionDefinition asked = (TransactionDefinition) call.getArguments()[0];
        return begin(Objects.requireNonNullElse(asked, TransactionDefinition.withDefaults()));
      case "commit":
        end((TransactionStatus) call.getArguments()[0], true);
        return null;
      case "rollback":
        end((TransactionStatus) call.getArguments()[0], false);
        return null;
      default:
        return call.proceed();
    }
  }

  private TransactionStatus begin(TransactionDefinition asked) {
    Scope parent = Scope.current();
    boolean inTransaction = parent != null && parent.hasTransaction();
    int propagation = asked.getPropagationBehavior();
    boolean begins =
        switch (propagation) {
          case PROPAGATION_REQUIRES_NEW -> true;
          case PROPAGATION_REQUIRED, PROPAGATION_NESTED -> !inTransaction;
          default -> false;
        };
    String key = IdempotencyKey.take();
    if (key != null && !begins) {
      throw new IllegalTransactionStateException(
          "only a method that begins a transaction can have an idempotency key; use REQUIRES_NEW");
    }
    if (inTransaction && propagation == PROPAGATION_NEVER) {
      throw new IllegalTransactionStateException(
          "propagation NEVER was asked for inside transaction " + parent.opened.transactionId());
    }
    if (inTransaction && propagation == PROPAGATION_NOT_SUPPORTED) {
      return open(asked, define(asked, parent, null, false), false);
    }
    if (!begins && (!inTransaction || parent.hasTransactionOf(manager))) {
      return manager.getTransaction(asked);
    }
    DefaultTransactionDefinition local = new DefaultTransactionDefinition(asked);
    local.setPropagationBehavior(PROPAGATION_REQUIRES_NEW);
    if (!begins) {
      // As in one JVM, where these belong to the method that began the transaction.
      local.setReadOnly(false);
      local.setTimeout(TIMEOUT_DEFAULT);
    }
    return open(local, define(asked, parent, key, begins), true);
  }

  private Definition define(TransactionDefinition asked, Scope parent, String key, boolean begins) {
    int seconds =
        asked.getTimeout() == TIMEOUT_DEFAULT ? manager.getDefaultTimeout() : asked.getTimeout();
    return new Definition(
        parent == null ? null : parent.opened.context(),
        Propagation.values()[asked.getPropagationBehavior()].name(),
        shortName(asked.getName()),
        begins && seconds != TIMEOUT_DEFAULT ? Math.max(1, 1000L * seconds) : 0,
        asked instanceof TransactionAttribute attribute ? attribute.getLabels() : List.of(),
        key,
        trace.current());
  }

  /**
   * Drops the package of {@code com.shop.Orders.place}, and keeps a name like {@code orders.place}.
   */
  private static String shortName(String name) {
    return name == null ? null : name.replaceFirst("^([a-z_]\\w*\\.)+(?=[A-Z])", "");
  }

  private TransactionStatus open(
      TransactionDefinition local, Definition definition, boolean hasBlock) {
    TransactionStatus status = manager.getTransaction(local);
    try {
      Scope scope;
      if (hasBlock) {
        ScopedConnection home = boundConnection();
        if (home.isHome()) {
          // A JDBC manager inside a JPA one's transaction has taken over its connection.
          return status;
        }
        scope = new Scope(home, definition, false);
        scope.manager = manager;
      } else {
        scope = Scope.anchored(Scope.current().home.source, definition, false);
      }
      scope.status = status;
      return status;
    } catch (SQLException | RuntimeException error) {
      RuntimeException failure =
          error instanceof SQLException sql ? Errors.atBegin(sql) : (RuntimeException) error;
      try {
        manager.rollback(status);
      } catch (RuntimeException also) {
        failure.addSuppressed(also);
      }
      throw failure;
    }
  }

  private ScopedConnection boundConnection() throws SQLException {
    Connection connection = DataSourceUtils.getConnection(dataSource);
    try {
      return connection.unwrap(ScopedConnection.class);
    } finally {
      DataSourceUtils.releaseConnection(connection, dataSource);
    }
  }

  private void end(TransactionStatus status, boolean commits) {
    Scope own = Scope.of(status);
    Scope scope = own == null ? Scope.current() : own;
    boolean fails = !commits || status.isRollbackOnly();
    boolean isNested = status.hasSavepoint();
    if (own != null) {
      own.isCompleting = true;
    } else if (scope != null && fails && !isNested && scope.mark == null) {
      String why = commits ? "called setRollbackOnly" : "failed";
      scope.mark = Objects.toString(shortName(status.getTransactionName()), "") + " " + why;
    }
    try {
      if (commits) {
        manager.commit(status);
      } else {
        manager.rollback(status);
      }
    } catch (RuntimeException error) {
      throw own != null && own.failure != null ? own.failure : explain(error, scope);
    } finally {
      if (own != null) {
        own.leave(false);
      } else if (scope != null && fails && isNested) {
        scope.mark = null;
        scope.cause = null;
      }
    }
  }

  /** Spring says only that the transaction was marked. */
  private static RuntimeException explain(RuntimeException error, Scope scope) {
    if (!(error instanceof UnexpectedRollbackException)
        || scope == null
        || (scope.mark == null && scope.cause == null)) {
      return error;
    }
    String who = scope.mark == null ? "a statement failed" : scope.mark.strip();
    String why = scope.cause == null ? "" : ": " + scope.cause;
    return new UnexpectedRollbackException(
        error.getMessage() + ", because " + who + why, scope.cause);
  }
}
