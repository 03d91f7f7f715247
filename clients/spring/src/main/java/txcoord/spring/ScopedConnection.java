package txcoord.spring;

import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.sql.Connection;
import java.sql.SQLException;
import java.util.Objects;
import java.util.Set;
import org.postgresql.core.BaseConnection;
import org.postgresql.core.TransactionState;

/** A pooled connection that joins the thread's scope before it runs anything. */
final class ScopedConnection implements InvocationHandler {
  /** These reach the database, or give access to something that can. */
  private static final Set<String> USES =
      Set.of("getMetaData", "unwrap", "getSchema", "setSchema", "createArrayOf");

  /** The driver refuses these inside a transaction block, or would answer for the block. */
  private static final Set<String> BETWEEN_BLOCKS =
      Set.of("setReadOnly", "setTransactionIsolation", "getTransactionIsolation");

  final Source source;
  final Connection target;
  final Connection proxy = proxy(Connection.class, this);

  /** The scope that it is the home or a guest of. */
  Scope scope;

  /** As the application sees it. A guest's own is off. */
  private boolean autoCommit;

  /** The application has turned auto-commit off, to commit or roll back by itself. */
  private boolean isManual;

  /** Statements have run in such a transaction, and it has not ended. */
  private boolean hasManualWork;

  /** They ran outside any scope. */
  private boolean isIndependent;

  ScopedConnection(Source source, Connection target) throws SQLException {
    this.source = source;
    this.target = target;
    this.autoCommit = target.getAutoCommit();
  }

  private static <T> T proxy(Class<T> type, InvocationHandler handler) {
    ClassLoader loader = ScopedConnection.class.getClassLoader();
    return type.cast(Proxy.newProxyInstance(loader, new Class<?>[] {type}, handler));
  }

  boolean isHome() {
    return scope != null && scope.home == this;
  }

  @Override
  public Object invoke(Object self, Method method, Object[] args) throws Throwable {
    String name = method.getName();
    if (args != null && args[0] == ScopedConnection.class) {
      return name.equals("unwrap") ? this : true;
    }
    switch (name) {
      case "equals":
        return self == args[0];
      case "hashCode":
        return System.identityHashCode(self);
      case "getAutoCommit":
        return autoCommit;
      case "setAutoCommit":
        setAutoCommit((Boolean) args[0]);
        return null;
      case "close":
        close();
        return null;
      case "commit", "rollback":
        if (args == null) {
          end(name.equals("commit"));
          return null;
        }
        return savepoint(method, args);
      case "setSavepoint", "releaseSavepoint":
        return savepoint(method, args);
      case "createStatement", "prepareStatement", "prepareCall":
        Object statement = forward(target, method, args);
        return proxy(method.getReturnType(), (me, m, a) -> onStatement(me, statement, m, a));
      default:
        if (BETWEEN_BLOCKS.contains(name) && !hasManualWork) {
          release();
        }
        return USES.contains(name) ? use(target, method, args) : forward(target, method, args);
    }
  }

  private Object onStatement(Object self, Object statement, Method method, Object[] args)
      throws Throwable {
    String name = method.getName();
    return switch (name) {
      case "equals" -> self == args[0];
      case "getConnection" -> proxy;
      default ->
          name.startsWith("execute")
              ? use(statement, method, args)
              : forward(statement, method, args);
    };
  }

  private static Object forward(Object receiver, Method method, Object[] args) throws Throwable {
    try {
      return method.invoke(receiver, args);
    } catch (InvocationTargetException thrown) {
      throw thrown.getCause();
    }
  }

  private Object use(Object receiver, Method method, Object[] args) throws Throwable {
    enter();
    if (hasEndedEarly()) {
      throw endedEarly();
    }
    // A transaction manager may look at a connection before it becomes a scope's home.
    hasManualWork |= isManual && receiver != target;
    isIndependent |= !autoCommit && scope == null && receiver != target;
    try {
      return forward(receiver, method, args);
    } catch (SQLException error) {
      if (scope == null) {
        throw error;
      }
      scope.cause = error;
      throw Objects.requireNonNullElse(Errors.translate(error), error);
    }
  }

  /** What followed would commit by itself. */
  boolean hasEndedEarly() {
    try {
      return scope != null
          && target.unwrap(BaseConnection.class).getTransactionState() == TransactionState.IDLE;
    } catch (SQLException closed) {
      return false;
    }
  }

  static SQLException endedEarly() {
    return new SQLException("this scope was ended early, as by a COMMIT in its SQL", "25000");
  }

  private Object savepoint(Method method, Object[] args) throws Throwable {
    if (isHome()) {
      scope.releaseGuests();
    }
    return use(target, method, args);
  }

  /** Puts it in the scope that its next statement belongs to. */
  private void enter() throws SQLException {
    Scope current = Scope.current();
    if (scope == current || isHome() || isIndependent || (scope != null && hasManualWork)) {
      return;
    }
    release();
    if (current == null || staysOutOf(current)) {
      return;
    }
    Definition its = current.definition;
    try {
      open(Definition.of(current.opened.context(), "SUPPORTS", its.name(), its.traceparent()));
    } catch (SQLException error) {
      throw Errors.atBegin(error);
    }
    scope = current;
    current.guests.add(this);
    current.holdsWork = true;
  }

  /**
   * In plain Spring, a second connection to a transaction's DataSource is apart from it.
   * Hibernate's table generators count on that. But a request's statement never commits by itself.
   */
  private boolean staysOutOf(Scope current) {
    if (!current.hasTransaction()) {
      return !autoCommit;
    }
    boolean isSecond = current.manager != null && current.home.source == source;
    return isSecond && (isManual || !current.isInRequest);
  }

  Definition.Opened open(Definition definition) throws SQLException {
    release();
    target.setAutoCommit(false);
    try {
      return definition.open(target);
    } catch (SQLException error) {
      rollBack();
      throw error;
    }
  }

  /** Ends its part as a guest, and leaves the outcome to the scope. */
  void release() throws SQLException {
    if (scope == null || isHome()) {
      return;
    }
    scope.guests.remove(this);
    scope = null;
    try {
      target.commit();
    } finally {
      restoreAutoCommit();
    }
  }

  /** It cannot fail: txcoord also rolls back the scope of a connection that breaks. */
  void rollBack() {
    try {
      target.rollback();
    } catch (SQLException error) {
      try {
        target.abort(Runnable::run);
      } catch (SQLException ignored) {
        // It is closed already.
      }
    }
    restoreAutoCommit();
  }

  private void restoreAutoCommit() {
    try {
      target.setAutoCommit(autoCommit);
    } catch (SQLException ignored) {
      // It is broken, which its next use reports.
    }
  }

  private void end(boolean commits) throws SQLException {
    if (isHome()) {
      hasManualWork = false;
      if (commits) {
        scope.commit();
      } else {
        scope.rollBack();
      }
      return;
    }
    if (!commits && hasManualWork) {
      // It may have been released since, and its work must not stay.
      enter();
    }
    hasManualWork = isIndependent = false;
    if (scope != null && commits) {
      release();
    } else if (scope != null) {
      scope.guests.remove(this);
      scope = null;
      rollBack();
    } else if (commits) {
      target.commit();
    } else if (!target.isClosed()) {
      target.rollback();
    }
  }

  private void setAutoCommit(boolean wanted) throws SQLException {
    if (wanted != autoCommit) {
      if (scope != null) {
        end(true);
      }
      hasManualWork = isIndependent = false;
      target.setAutoCommit(wanted);
      autoCommit = wanted;
    }
    isManual = !wanted;
  }

  private void close() throws SQLException {
    try (target) {
      if (isHome() || (hasManualWork && !isIndependent)) {
        end(false);
      }
      release();
    }
  }

  /** Gives back a connection that the application never had. */
  void discard() {
    restoreAutoCommit();
    try {
      target.close();
    } catch (SQLException ignored) {
      // Its scope has ended, and the pool drops it.
    }
  }
}
