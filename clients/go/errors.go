package txcoord

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// ErrOutcomeUnknown means that the work may or may not have committed. Run it again only under an
// idempotency key.
var ErrOutcomeUnknown = errors.New("txcoord: the outcome is unknown")

const outcomeTimeout = 30 * time.Second

// Reason gives the reason of one of txcoord's own errors, such as "UNEXPECTED_ROLLBACK", or else "".
func Reason(err error) string {
	var failure *pgconn.PgError
	// The database's errors name a source file.
	if !errors.As(err, &failure) || failure.File != "" || !strings.HasPrefix(failure.Detail, "{") {
		return ""
	}
	reason, _, _ := strings.Cut(failure.Message, ":")
	return reason
}

// Retryable says whether it is safe, and may help, to run the outermost transaction again.
func Retryable(err error) bool {
	var failure *pgconn.PgError
	return errors.As(err, &failure) && strings.HasPrefix(failure.Code, "40")
}

// settle finds out whether a commit that gave an error has committed all the same.
func settle(db *sql.DB, ended *scope, err error) error {
	var failure *pgconn.PgError
	isRefusal := errors.As(err, &failure) && failure.Severity == "ERROR" && failure.Code != "08007"
	if isRefusal || errors.Is(err, pgx.ErrTxCommitRollback) {
		return err
	}
	if ended.kind == "none" {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), outcomeTimeout)
	defer cancel()
	for pause := 5 * time.Millisecond; ended.kind == "new" && ctx.Err() == nil; pause = min(2*pause, time.Second) {
		var outcome string
		// An error leaves it empty, and so asks again.
		_ = db.QueryRowContext(ctx, "SELECT txcoord.outcome($1)", ended.transactionID).Scan(&outcome)
		switch outcome {
		case "COMMITTED":
			return nil
		case "ROLLED_BACK":
			return fmt.Errorf("txcoord: the transaction has rolled back: %w", err)
		}
		time.Sleep(pause)
	}
	return fmt.Errorf("%w for transaction %s: %w", ErrOutcomeUnknown, ended.transactionID, err)
}
