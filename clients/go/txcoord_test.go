package txcoord_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"txcoord"
)

const insert = "insert into item values ($1)"

var errUndo = errors.New("undo")

type fixture struct {
	*testing.T
	db *sql.DB
}

func open(t *testing.T, address string) *sql.DB {
	if address == "" {
		t.Fatal("run the tests with scripts/test clients")
	}
	db, err := txcoord.Open("postgres://test@" + address + "/primary")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func start(t *testing.T) fixture {
	f := fixture{t, open(t, os.Getenv("TXCOORD_TEST_PORT"))}
	_, err := f.db.Exec("create table if not exists item (k int primary key); delete from item")
	f.is(err, nil)
	return f
}

func (f fixture) is(got, want any) {
	f.Helper()
	if got != want {
		f.Errorf("got %v, want %v", got, want)
	}
}

func (f fixture) insert(ctx context.Context, key int) {
	f.Helper()
	_, err := f.db.ExecContext(ctx, insert, key)
	f.is(err, nil)
}

func (f fixture) items() (keys string) {
	f.is(f.db.QueryRow("select array(select k from item order by k)::text").Scan(&keys), nil)
	return keys
}

func (f fixture) in(ctx context.Context, p txcoord.Propagation, result error, work func(context.Context)) error {
	return txcoord.Transact(ctx, f.db, txcoord.Options{Propagation: p}, func(ctx context.Context, _ *sql.Tx) error {
		work(ctx)
		return result
	})
}

func (f fixture) serve(handler http.HandlerFunc) string {
	server := httptest.NewUnstartedServer(txcoord.Middleware(f.db, handler))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	f.Cleanup(server.Close)
	return server.URL
}

// call gives 0 if there is no response.
func call(ctx context.Context, url string, header http.Header) int {
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, url, nil)
	if header != nil {
		request.Header = header
	}
	client := http.Client{Transport: txcoord.Transport{Hosts: []string{"127.0.0.1"}}}
	response, err := client.Do(request)
	if err != nil {
		return 0
	}
	_ = response.Body.Close()
	return response.StatusCode
}

func TestPropagation(t *testing.T) {
	f := start(t)
	f.is(f.in(t.Context(), txcoord.Required, errUndo, func(ctx context.Context) {
		f.insert(ctx, 1)
		f.is(f.in(ctx, txcoord.RequiresNew, nil, func(ctx context.Context) { f.insert(ctx, 2) }), nil)
		f.is(f.in(ctx, txcoord.NotSupported, errUndo, func(ctx context.Context) { f.insert(ctx, 3) }), errUndo)
		f.is(txcoord.Reason(f.in(ctx, txcoord.Never, nil, nil)), "ILLEGAL_TRANSACTION_STATE")
	}), errUndo)
	f.is(f.in(t.Context(), txcoord.Required, nil, func(ctx context.Context) {
		f.is(f.in(ctx, txcoord.Nested, errUndo, func(ctx context.Context) { f.insert(ctx, 4) }), errUndo)
		f.is(f.in(ctx, txcoord.Mandatory, nil, func(ctx context.Context) { f.insert(ctx, 5) }), nil)
	}), nil)
	f.is(f.items(), "{2,3,5}")
}

func TestEveryKindOfQueryJoinsOrFails(t *testing.T) {
	f := start(t)
	prepared, err := f.db.Prepare(insert + " returning k")
	f.is(err, nil)
	url := f.serve(func(_ http.ResponseWriter, r *http.Request) {
		ctx, key := r.Context(), 0
		f.insert(ctx, 1)
		f.is(f.db.QueryRowContext(ctx, insert+" returning k", 2).Scan(&key), nil)
		f.is(prepared.QueryRowContext(ctx, 3).Scan(&key), nil)
		tx, _ := f.db.BeginTx(ctx, nil)
		_, err := tx.Exec(insert, 4)
		f.is(errors.Join(err, tx.Commit()), nil)
		tx, _ = f.db.Begin()
		_, err = tx.ExecContext(ctx, insert, 5)
		f.is(err != nil && strings.Contains(err.Error(), "outside the query's scope"), true)
		f.is(tx.Commit(), nil)
	})
	for _, result := range []error{errUndo, nil} {
		f.is(f.in(t.Context(), txcoord.Required, result, func(ctx context.Context) {
			f.is(call(ctx, url, nil), 200)
			f.is(f.items(), "{}")
		}), result)
	}
	f.is(f.items(), "{1,2,3,4}")
}

func TestAPanicOrA5xxRollsTheCalleeBack(t *testing.T) {
	f := start(t)
	url := f.serve(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/nested" {
			f.is(f.in(r.Context(), txcoord.Nested, errUndo, func(ctx context.Context) { f.insert(ctx, 1) }), errUndo)
		} else {
			f.insert(r.Context(), 1)
		}
		if r.URL.Path == "/panic" {
			panic("failed")
		}
		w.WriteHeader(503)
	})
	for path, reason := range map[string]string{"/panic": "UNEXPECTED_ROLLBACK", "/": "UNEXPECTED_ROLLBACK", "/nested": ""} {
		f.is(txcoord.Reason(f.in(t.Context(), txcoord.Required, nil, func(ctx context.Context) { call(ctx, url+path, nil) })), reason)
	}
	f.is(f.items(), "{}")
}

func TestOnlyAGoodContextIsTakenAndOnlyListedHostsGetOne(t *testing.T) {
	f := start(t)
	url := f.serve(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("txcoord-context") == "" {
			w.WriteHeader(204)
		}
	})
	ended := http.Header{}
	f.is(f.in(t.Context(), txcoord.Required, nil, func(ctx context.Context) {
		txcoord.Inject(ctx, ended)
		f.is(call(ctx, strings.Replace(url, "127.0.0.1", "localhost", 1), nil), 204)
	}), nil)
	f.is(call(t.Context(), url, ended), 409)
	for _, bad := range []string{"", "a'b", "garbage"} {
		f.is(call(t.Context(), url, http.Header{"Txcoord-Context": {bad}}), 400)
	}
}

func TestAKeyCommitsOnce(t *testing.T) {
	f := start(t)
	options := txcoord.Options{Name: "go.place", Labels: []string{"a"}, IdempotencyKey: t.Name()}
	for key, reason := range []string{"", "ALREADY_COMMITTED"} {
		f.is(txcoord.Reason(txcoord.Transact(t.Context(), f.db, options, func(_ context.Context, tx *sql.Tx) error {
			_, err := tx.Exec(insert, key)
			return err
		})), reason)
	}
	f.is(f.items(), "{0}")
}

func TestALostCommitIsSettled(t *testing.T) {
	// pgx sends the first, and the server answers with the second.
	for lost, items := range map[string]string{"commit\x00": "{}", "COMMIT\x00": "{1}"} {
		f := start(t)
		proxy, err := net.Listen("tcp", "127.0.0.1:0")
		f.is(err, nil)
		pump := func(from, to net.Conn) {
			buffer := make([]byte, 65536)
			for count, err := from.Read(buffer); err == nil && !bytes.Contains(buffer[:count], []byte(lost)); count, err = from.Read(buffer) {
				_, _ = to.Write(buffer[:count])
			}
			_, _ = from.Close(), to.Close()
		}
		go func() {
			for client, err := proxy.Accept(); err == nil; client, err = proxy.Accept() {
				server, _ := net.Dial("tcp", os.Getenv("TXCOORD_TEST_PORT"))
				go pump(client, server)
				go pump(server, client)
			}
		}()
		err = txcoord.Transact(t.Context(), open(t, proxy.Addr().String()), txcoord.Options{}, func(_ context.Context, tx *sql.Tx) error {
			_, err := tx.Exec(insert, 1)
			return err
		})
		f.is(err == nil, items == "{1}")
		f.is(errors.Is(err, txcoord.ErrOutcomeUnknown), false)
		f.is(f.items(), items)
		f.is(proxy.Close(), nil)
	}
}

func TestAWriteWhileReadingALargeResult(t *testing.T) {
	f := start(t)
	f.is(f.in(t.Context(), txcoord.Required, nil, func(ctx context.Context) {
		rows, err := f.db.QueryContext(ctx, "select generate_series(1, 30000) as k, repeat('x', 1000)::bytea")
		f.is(err, nil)
		f.insert(ctx, 1)
		types, _ := rows.ColumnTypes()
		f.is(types[0].Name()+" "+types[0].DatabaseTypeName(), "k INT4")
		count := 0
		for ; rows.Next(); count++ {
		}
		f.is(count, 30000)
	}), nil)
	f.is(f.items(), "{1}")
}

func TestNothingRunsAfterAnEndingInTheSQL(t *testing.T) {
	f := start(t)
	err := txcoord.Transact(t.Context(), f.db, txcoord.Options{}, func(_ context.Context, tx *sql.Tx) error {
		_, err := tx.Exec("rollback")
		f.is(err, nil)
		_, err = tx.Exec(insert, 1)
		f.is(err != nil, true)
		return nil
	})
	f.is(err != nil, true)
	f.is(f.items(), "{}")
}

type roundTrip func(*http.Request)

func (seen roundTrip) RoundTrip(r *http.Request) (*http.Response, error) {
	seen(r)
	return nil, errUndo
}

func TestAListedDefaultPortMatches(t *testing.T) {
	f, sent := start(t), ""
	base := roundTrip(func(r *http.Request) { sent = r.Header.Get("txcoord-context") })
	f.is(f.in(t.Context(), txcoord.Required, nil, func(ctx context.Context) {
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "https://Inventory/", nil)
		_, _ = txcoord.Transport{Hosts: []string{"inventory:443"}, Base: base}.RoundTrip(request)
	}), nil)
	f.is(sent != "", true)
}
