// Joins a caller's transaction and inserts a row, with nothing but generated stubs.
//
//	TXCOORD_CONTEXT=... join ADDRESS KEY
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	pb "example/join/txcoordv1"
)

func main() {
	err := run()
	if err == nil {
		return
	}
	if info := errorInfo(err); info != nil {
		fmt.Printf("%s retryable=%s\n", info.Reason, info.Metadata["retryable"])
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

func run() error {
	if len(os.Args) != 3 {
		return errors.New("usage: TXCOORD_CONTEXT=... join ADDRESS KEY")
	}
	conn, err := grpc.NewClient(os.Args[1], grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()

	// One call opens a scope, runs the statement and ends the scope. The caller commits.
	reply, err := pb.NewTransactionServiceClient(conn).Execute(ctx, &pb.ExecuteRequest{
		Target: &pb.ExecuteRequest_Begin{Begin: &pb.BeginRequest{
			// A service takes this from its request's txcoord-context header.
			ParentContext: os.Getenv("TXCOORD_CONTEXT"),
			Definition: &pb.Definition{
				Name:        "go.join",
				Propagation: pb.Propagation_PROPAGATION_MANDATORY,
			},
		}},
		Statements: []*pb.Statement{{
			Sql:    "insert into item values ($1)",
			Params: []*pb.Value{{Kind: &pb.Value_TextValue{TextValue: os.Args[2]}}},
		}},
		Commit: true,
	})
	if err != nil {
		return err
	}
	fmt.Println(reply.Outcome, reply.Scope.TransactionId)
	return nil
}

// errorInfo is nil for an error that is not txcoord's, which says nothing about what ran.
func errorInfo(err error) *errdetails.ErrorInfo {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok && info.Domain == "txcoord" {
			return info
		}
	}
	return nil
}
