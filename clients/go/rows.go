package txcoord

import (
	"bytes"
	"database/sql/driver"
	"errors"
	"io"

	"github.com/jackc/pgx/v5/stdlib"
)

// rows are read whole. While any were unread, no other statement could run in their transaction.
type rows struct {
	// It is closed, and only describes the columns.
	*stdlib.Rows
	values [][]driver.Value
}

func readAll(source *stdlib.Rows) (*rows, error) {
	all := &rows{Rows: source}
	for {
		row := make([]driver.Value, len(source.Columns()))
		if err := source.Next(row); errors.Is(err, io.EOF) {
			return all, source.Close()
		} else if err != nil {
			// Closing gives the same error.
			_ = source.Close()
			return nil, err
		}
		for index, value := range row {
			if buffer, isBytes := value.([]byte); isBytes {
				row[index] = bytes.Clone(buffer)
			}
		}
		all.values = append(all.values, row)
	}
}

func (r *rows) Next(into []driver.Value) error {
	if len(r.values) == 0 {
		return io.EOF
	}
	copy(into, r.values[0])
	r.values = r.values[1:]
	return nil
}

func (r *rows) Close() error { return nil }
