// Package txcoord lets database/sql share transactions between services, through txcoord's
// PostgreSQL port.
//
// A [context.Context] carries the current scope. Every query and transaction that gets such a
// context, on a database from [Open], is part of that scope.
package txcoord

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/trace"
)

// Propagation says how a scope relates to its parent's transaction, as in Spring.
type Propagation string

// The seven propagations. The zero value means Required.
const (
	Required     Propagation = "REQUIRED"
	Supports     Propagation = "SUPPORTS"
	Mandatory    Propagation = "MANDATORY"
	RequiresNew  Propagation = "REQUIRES_NEW"
	NotSupported Propagation = "NOT_SUPPORTED"
	Never        Propagation = "NEVER"
	Nested       Propagation = "NESTED"
)

// Options define a scope. All may be left out.
type Options struct {
	Propagation Propagation
	// Name shows in traces, errors and `txcoord ps`.
	Name   string
	Labels []string
	// The rest apply only where the scope begins a transaction.
	Isolation      sql.IsolationLevel
	ReadOnly       bool
	Timeout        time.Duration
	IdempotencyKey string
}

type scope struct {
	context, kind, transactionID, traceparent string
	// holdsWork says that a child's work may be waiting for the transaction's outcome.
	holdsWork atomic.Bool
}

// opening is how Transact and the driver speak through database/sql.
type opening struct {
	options Options
	scope   *scope
}

type (
	scopeKey   struct{}
	openingKey struct{}
)

func scopeOf(ctx context.Context) *scope {
	current, _ := ctx.Value(scopeKey{}).(*scope)
	return current
}

func (s *scope) sharesTransaction() bool {
	return s.kind == "joined" || s.kind == "savepoint"
}

func traceparent(ctx context.Context) string {
	if span := trace.SpanContextFromContext(ctx); span.IsValid() {
		return fmt.Sprintf("00-%s-%s-%s", span.TraceID(), span.SpanID(), span.TraceFlags())
	}
	if current := scopeOf(ctx); current != nil {
		return current.traceparent
	}
	return ""
}

// openScope makes the connection's transaction block a child of the scope in ctx.
func openScope(ctx context.Context, conn *pgx.Conn, options Options) (*scope, error) {
	parent, opened := "", &scope{traceparent: traceparent(ctx)}
	if current := scopeOf(ctx); current != nil {
		parent = current.context
	}
	milliseconds := int64((options.Timeout + time.Millisecond - 1) / time.Millisecond)
	var transactionID *string
	var batch pgx.Batch
	into := func(target any) func(pgx.Row) error {
		return func(row pgx.Row) error { return row.Scan(target) }
	}
	batch.Queue("SELECT txcoord.scope($1, $2, $3, $4, $5, $6, $7)",
		parent, string(options.Propagation), options.Name, milliseconds, options.Labels,
		options.IdempotencyKey, opened.traceparent).QueryRow(into(&opened.context))
	batch.Queue("SELECT txcoord.kind()").QueryRow(into(&opened.kind))
	batch.Queue("SELECT txcoord.transaction_id()").QueryRow(into(&transactionID))
	if err := conn.SendBatch(ctx, &batch).Close(); err != nil {
		return nil, err
	}
	if transactionID != nil {
		opened.transactionID = *transactionID
	}
	return opened, nil
}

// Transact runs work in a scope under the one in ctx, if there is one. The scope commits if work
// returns nil, and rolls back on an error or a panic. Work may use tx, or any database from [Open]
// with the context that it is given.
//
// An error means that the work has not committed, unless it is [ErrOutcomeUnknown].
func Transact(ctx context.Context, db *sql.DB, options Options, work func(context.Context, *sql.Tx) error) error {
	asked := &opening{options: options}
	modes := &sql.TxOptions{Isolation: options.Isolation, ReadOnly: options.ReadOnly}
	tx, err := db.BeginTx(context.WithValue(ctx, openingKey{}, asked), modes)
	if err != nil {
		return err
	}
	// After a commit this does nothing. If it fails, the connection's end rolls back.
	defer func() { _ = tx.Rollback() }()
	if asked.scope == nil {
		return errors.New("txcoord: the database must come from txcoord.Open")
	}
	if err := work(context.WithValue(ctx, scopeKey{}, asked.scope), tx); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		return settle(db, asked.scope, err)
	}
	return nil
}
