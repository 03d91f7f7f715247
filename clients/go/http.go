package txcoord

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

const (
	contextHeader = "Txcoord-Context"
	traceHeader   = "Traceparent"
)

// ErrBadContext means that a caller's context is malformed, or that the server never issued it.
var ErrBadContext = errors.New("the txcoord-context header is malformed or unknown")

var (
	contextForm     = regexp.MustCompile(`^[A-Za-z0-9._~+/=-]{1,1000}$`)
	traceparentForm = regexp.MustCompile(`^00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$`)
	errServerError  = errors.New("the handler answered with a 5xx")
)

// Inject adds the headers that let a callee join the scope in ctx, if there is one.
func Inject(ctx context.Context, header http.Header) {
	current := scopeOf(ctx)
	if current == nil {
		return
	}
	current.holdsWork.Store(true)
	header.Set(contextHeader, current.context)
	if value := traceparent(ctx); value != "" && header.Get(traceHeader) == "" {
		header.Set(traceHeader, value)
	}
}

// Accept runs work under the transaction that a caller's headers name, if they name one. If it
// fails, what it did in that transaction is rolled back. Send the reply after this returns.
func Accept(ctx context.Context, db *sql.DB, header http.Header, work func(context.Context) error) error {
	contexts := header.Values(contextHeader)
	if len(contexts) == 0 {
		return work(ctx)
	}
	if len(contexts) > 1 || !contextForm.MatchString(contexts[0]) {
		return ErrBadContext
	}
	caller := &scope{context: contexts[0], traceparent: traceparentForm.FindString(header.Get(traceHeader))}
	var hasBegun bool
	var failure error
	// This scope stays open to the end, so that the caller cannot commit half of the work.
	options := Options{Propagation: Supports, Name: "HTTP request"}
	err := Transact(context.WithValue(ctx, scopeKey{}, caller), db, options, func(ctx context.Context, _ *sql.Tx) error {
		hasBegun = true
		// With no work to undo, as after a failed Nested or RequiresNew, the caller may go on.
		if failure = work(ctx); scopeOf(ctx).holdsWork.Load() {
			return failure
		}
		return nil
	})
	if reason := Reason(err); !hasBegun && (reason == "UNKNOWN_SCOPE" || reason == "INVALID_REQUEST") {
		return ErrBadContext
	}
	if failure != nil {
		return failure
	}
	return err
}

// Middleware runs each request that has a context under its caller's transaction. A panic or a 5xx
// rolls its work back. The response is held until that is settled.
//
// Whoever may call next can then write in a transaction whose context it has.
func Middleware(db *sql.DB, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if len(r.Header.Values(contextHeader)) == 0 {
			next.ServeHTTP(w, r)
			return
		}
		held := &heldResponse{header: w.Header().Clone()}
		err := Accept(r.Context(), db, r.Header, func(ctx context.Context) error {
			next.ServeHTTP(held, r.WithContext(ctx))
			if held.WriteHeader(http.StatusOK); held.status >= 500 {
				return errServerError
			}
			return nil
		})
		switch reason := Reason(err); {
		case err == nil || errors.Is(err, errServerError):
			maps.Copy(w.Header(), held.header)
			w.WriteHeader(held.status)
			// An error means that the caller has gone.
			_, _ = held.body.WriteTo(w)
		case errors.Is(err, ErrBadContext):
			http.Error(w, err.Error(), http.StatusBadRequest)
		case held.status == 0 && (reason == "SCOPE_ENDED" || reason == "TRANSACTION_TIMED_OUT"):
			http.Error(w, "the caller's transaction has ended", http.StatusConflict)
		default:
			slog.ErrorContext(r.Context(), "txcoord: a request's scope failed", "error", err)
			http.Error(w, "the request's scope failed", http.StatusInternalServerError)
		}
	})
}

type heldResponse struct {
	header http.Header
	status int
	body   bytes.Buffer
}

func (h *heldResponse) Header() http.Header { return h.header }

func (h *heldResponse) WriteHeader(status int) {
	if h.status == 0 && status >= 200 {
		h.status = status
	}
}

func (h *heldResponse) Write(part []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	return h.body.Write(part)
}

// Transport sends the scope in a request's context along, but only to Hosts.
type Transport struct {
	// Hosts may join transactions. Each is HOST or HOST:PORT.
	Hosts []string
	// Base is http.DefaultTransport if it is nil.
	Base http.RoundTripper
}

// RoundTrip implements [http.RoundTripper].
func (t Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	port := cmp.Or(r.URL.Port(), map[string]string{"http": "80", "https": "443"}[r.URL.Scheme])
	isIt := func(host string) bool {
		return strings.EqualFold(host, net.JoinHostPort(r.URL.Hostname(), port)) || strings.EqualFold(host, r.URL.Hostname())
	}
	if slices.ContainsFunc(t.Hosts, isIt) {
		r = r.Clone(r.Context())
		Inject(r.Context(), r.Header)
	}
	if t.Base == nil {
		return http.DefaultTransport.RoundTrip(r)
	}
	return t.Base.RoundTrip(r)
}
