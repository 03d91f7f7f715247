package txcoord

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// Open is sql.Open with pgx, for a URL that leads to txcoord's PostgreSQL port.
//
// Leave its SetMaxOpenConns unlimited. A scope and its child each take a connection, which costs
// txcoord no database connection, and with a limit they could all wait for each other.
func Open(url string, options ...stdlib.OptionOpenDB) (*sql.DB, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector{stdlib.GetConnector(*config, options...)}), nil
}

type connector struct{ driver.Connector }

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	inner, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &conn{pgxConn: inner.(*stdlib.Conn)}, nil
}

// The alias keeps the field's name from hiding the method Conn, which sql.Conn.Raw's callers need.
type pgxConn = stdlib.Conn

type conn struct {
	*pgxConn
	// isScoped says that its open transaction block is a scope of ours.
	isScoped bool
}

type tx struct {
	driver.Tx
	conn        *conn
	parent, own *scope
}

// What followed would commit by itself.
var errEndedEarly = errors.New("txcoord: this transaction's scope was ended early, as by a COMMIT in its SQL")

func (c *conn) isInBlock() bool { return c.Conn().PgConn().TxStatus() != 'I' }

func (t tx) Rollback() error {
	t.conn.isScoped = false
	return t.Tx.Rollback()
}

func (t tx) Commit() error {
	t.conn.isScoped = false
	if !t.conn.isInBlock() {
		return errEndedEarly
	}
	if t.parent != nil && t.own.sharesTransaction() {
		t.parent.holdsWork.Store(true)
	}
	return t.Tx.Commit()
}

func (c *conn) BeginTx(ctx context.Context, modes driver.TxOptions) (driver.Tx, error) {
	asked, _ := ctx.Value(openingKey{}).(*opening)
	if asked == nil && scopeOf(ctx) == nil {
		return c.pgxConn.BeginTx(ctx, modes)
	}
	if asked == nil {
		asked = &opening{}
	}
	return c.begin(ctx, modes, asked)
}

func (c *conn) begin(ctx context.Context, modes driver.TxOptions, asked *opening) (driver.Tx, error) {
	block, err := c.pgxConn.BeginTx(ctx, modes)
	if err != nil {
		return nil, err
	}
	if asked.scope, err = openScope(ctx, c.Conn(), asked.options); err != nil {
		return nil, errors.Join(err, block.Rollback())
	}
	c.isScoped = true
	return tx{block, c, scopeOf(ctx), asked.scope}, nil
}

// join puts the next statement in the scope of ctx. It gives a function to call after the statement.
func (c *conn) join(ctx context.Context) (func(error) error, error) {
	isInBlock := c.isInBlock()
	if c.isScoped && !isInBlock {
		return nil, errEndedEarly
	}
	if scopeOf(ctx) == nil || (isInBlock && c.isScoped) {
		return func(err error) error { return err }, nil
	}
	if isInBlock {
		return nil, errors.New("txcoord: this transaction is outside the query's scope; begin it with BeginTx and the same context")
	}
	block, err := c.begin(ctx, driver.TxOptions{}, &opening{options: Options{Propagation: Supports}})
	if err != nil {
		return nil, err
	}
	return func(err error) error {
		if err != nil {
			// If this fails, pgx closes the connection, which rolls back too.
			_ = block.Rollback()
			return err
		}
		return block.Commit()
	}, nil
}

func (c *conn) exec(ctx context.Context, run func() (driver.Result, error)) (driver.Result, error) {
	finish, err := c.join(ctx)
	if err != nil {
		return nil, err
	}
	result, err := run()
	return result, finish(err)
}

func (c *conn) query(ctx context.Context, run func() (driver.Rows, error)) (driver.Rows, error) {
	finish, err := c.join(ctx)
	if err != nil {
		return nil, err
	}
	inner, err := run()
	if err != nil {
		return nil, finish(err)
	}
	if !c.isScoped {
		return inner, nil
	}
	all, err := readAll(inner.(*stdlib.Rows))
	return all, finish(err)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, func() (driver.Result, error) { return c.pgxConn.ExecContext(ctx, query, args) })
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, func() (driver.Rows, error) { return c.pgxConn.QueryContext(ctx, query, args) })
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	inner, err := c.pgxConn.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	return stmt{inner.(*stdlib.Stmt), c}, nil
}

type stmt struct {
	*stdlib.Stmt
	conn *conn
}

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, func() (driver.Result, error) { return s.Stmt.ExecContext(ctx, args) })
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, func() (driver.Rows, error) { return s.Stmt.QueryContext(ctx, args) })
}
