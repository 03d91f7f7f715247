// Notes a visit, and calls the next service. Arguments: txcoord's HOST:PORT, and that service's URL.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"

	"txcoord"
)

var client = http.Client{Transport: txcoord.Transport{Hosts: []string{"127.0.0.1"}}}

func visit(ctx context.Context, tx *sql.Tx, item string) error {
	if _, err := tx.ExecContext(ctx, "insert into visit values ('go', $1)", item); err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, os.Args[2]+"?item="+url.QueryEscape(item), nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the next service answered %s", response.Status)
	}
	return nil
}

func main() {
	db, err := txcoord.Open("postgres://go@" + os.Args[1] + "/primary")
	if err != nil {
		log.Fatal(err)
	}
	handler := func(w http.ResponseWriter, r *http.Request) {
		options := txcoord.Options{Name: "go.visit", Propagation: txcoord.Mandatory}
		err := txcoord.Transact(r.Context(), db, options, func(ctx context.Context, tx *sql.Tx) error {
			return visit(ctx, tx, r.FormValue("item"))
		})
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on port", listener.Addr().(*net.TCPAddr).Port)
	log.Fatal(http.Serve(listener, txcoord.Middleware(db, http.HandlerFunc(handler))))
}
