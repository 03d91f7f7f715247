package txcoord.spring;

import java.sql.SQLException;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Objects;
import java.util.Set;
import java.util.stream.Stream;
import org.springframework.transaction.TransactionStatus;
import org.springframework.transaction.support.TransactionSynchronizationManager;

/**
 * A txcoord scope that this thread has open. It is the transaction block of one connection, its
 * home. Other connections that are used meanwhile join it as guests.
 */
final class Scope {
  private static final ThreadLocal<Scope> INNERMOST = new ThreadLocal<>();

  final Definition definition;
  final Definition.Opened opened;
  final ScopedConnection home;
  final Set<ScopedConnection> guests = new LinkedHashSet<>();

  /** It serves another service's call. */
  final boolean isInRequest;

  /** The keys of what was bound to the thread when it began. */
  final Set<Object> earlierResources =
      Set.copyOf(TransactionSynchronizationManager.getResourceMap().keySet());

  private final Scope below = INNERMOST.get();
  private final Scope parent;

  /** Null for a request's scope. */
  TransactionStatus status;

  /** Null unless a transaction manager's connection is its home. */
  Object manager;

  /** Spring is committing it, or rolling it back. */
  boolean isCompleting;

  /** A child's work may be waiting for the transaction's outcome. */
  boolean holdsWork;

  /** Why it can only roll back, if that is known here. */
  String mark;

  /** The latest exception that a transactional method threw, or that a statement gave. */
  Throwable cause;

  /** The latest exception in spite of which a child committed. */
  Throwable excused;

  /** Why its commit failed. Spring and Hibernate may wrap this, or take it for another outcome. */
  RuntimeException failure;

  private boolean hasEnded;

  /** Makes it the thread's current scope. */
  Scope(ScopedConnection home, Definition definition, boolean isRequest) throws SQLException {
    this.parent = isRequest ? null : current();
    this.isInRequest = isRequest || (parent != null && parent.isInRequest);
    this.definition = definition;
    this.opened = home.open(definition);
    this.home = home;
    home.scope = this;
    INNERMOST.set(this);
  }

  /** Opens one on a connection that does nothing else. */
  static Scope anchored(Source source, Definition definition, boolean isRequest)
      throws SQLException {
    ScopedConnection anchor = new ScopedConnection(source, source.borrowInner());
    try {
      return new Scope(anchor, definition, isRequest);
    } catch (SQLException | RuntimeException error) {
      anchor.discard();
      throw error;
    }
  }

  /** Null outside any. One that has ended stays on the thread while its callbacks run. */
  static Scope current() {
    Scope scope = INNERMOST.get();
    while (scope != null && scope.hasEnded) {
      scope = scope.below;
    }
    return scope;
  }

  static boolean isInCompletion() {
    return INNERMOST.get() != current();
  }

  static Scope of(TransactionStatus status) {
    Scope scope = INNERMOST.get();
    while (scope != null && scope.status != status) {
      scope = scope.below;
    }
    return scope;
  }

  boolean hasTransaction() {
    return !opened.kind().equals("none");
  }

  boolean ownsTransaction() {
    return opened.kind().equals("new");
  }

  /** This scope, and then those on this thread that enclose it in the same transaction. */
  private Stream<Scope> lineage() {
    return Stream.iterate(
        this,
        Objects::nonNull,
        scope -> scope.hasTransaction() && !scope.ownsTransaction() ? scope.parent : null);
  }

  boolean hasTransactionOf(Object candidate) {
    return lineage().anyMatch(scope -> scope.manager == candidate);
  }

  /** Gives its context, for a callee that must see all that was done here. */
  String share() {
    lineage()
        .filter(scope -> scope.manager != null && !scope.status.isReadOnly())
        .forEach(scope -> scope.status.flush());
    holdsWork = true;
    return opened.context();
  }

  void excuse(Throwable exception) {
    for (Scope scope = this; scope != null; scope = scope.parent) {
      scope.excused = exception;
    }
  }

  /** Its commit and its savepoints would wait for them. Each joins again at its next use. */
  void releaseGuests() throws SQLException {
    SQLException first = null;
    for (ScopedConnection guest : List.copyOf(guests)) {
      try {
        guest.release();
      } catch (SQLException error) {
        first = first == null ? error : first;
      }
    }
    if (first != null) {
      throw first;
    }
  }

  void commit() {
    if (home.hasEndedEarly()) {
      end(Outcome.UNKNOWN);
      throw failure =
          new OutcomeUnknownException(opened.transactionId(), ScopedConnection.endedEarly());
    }
    try {
      releaseGuests();
    } catch (SQLException error) {
      rollBack();
      throw failure = Errors.afterRollback(error);
    }
    Outcome outcome = ownsTransaction() ? Outcome.COMMITTED : Outcome.PENDING;
    try {
      home.target.commit();
    } catch (SQLException error) {
      outcome = Errors.provesRollback(error) ? Outcome.ROLLED_BACK : settle();
      failure =
          switch (outcome) {
            case COMMITTED -> null;
            case ROLLED_BACK -> Errors.afterRollback(error);
            default -> new OutcomeUnknownException(opened.transactionId(), error);
          };
    }
    end(outcome);
    if (failure != null) {
      throw failure;
    }
  }

  private Outcome settle() {
    return ownsTransaction() ? home.source.outcomes.settle(this) : Outcome.UNKNOWN;
  }

  void rollBack() {
    try {
      releaseGuests();
    } catch (SQLException ignored) {
      // Its work is about to be undone anyway.
    }
    home.rollBack();
    end(Outcome.ROLLED_BACK);
  }

  private void end(Outcome outcome) {
    hasEnded = true;
    home.scope = null;
    boolean mayBeKept = outcome == Outcome.PENDING || outcome == Outcome.UNKNOWN;
    if (parent != null && hasTransaction() && !ownsTransaction() && mayBeKept) {
      parent.holdsWork = true;
    }
    if (isCompleting && manager != null) {
      Callbacks.adjust(this, outcome);
    }
  }

  /** Ends it, unless it has ended, and takes it off the thread. */
  void leave(boolean commits) {
    isCompleting = false;
    try {
      if (!hasEnded && commits && hasTransaction()) {
        commit();
      } else if (!hasEnded) {
        rollBack();
      }
    } finally {
      if (manager == null) {
        home.discard();
      }
      if (below == null) {
        INNERMOST.remove();
      } else {
        INNERMOST.set(below);
      }
    }
  }
}
