package txcoord

import (
	"bytes"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"

	"github.com/jackc/pgx/v5/stdlib"
)

// rows are read whole. While any were unread, no other statement could run in their transaction.
type rows struct {
	names   []string
	columns []column
	values  [][]driver.Value
}

type column struct {
	typeName                 string
	scanType                 reflect.Type
	length, precision, scale int64
	hasLength, hasPrecision  bool
}

func readAll(source *stdlib.Rows) (*rows, error) {
	all := &rows{names: source.Columns()}
	for index := range all.names {
		c := column{typeName: source.ColumnTypeDatabaseTypeName(index), scanType: source.ColumnTypeScanType(index)}
		c.length, c.hasLength = source.ColumnTypeLength(index)
		c.precision, c.scale, c.hasPrecision = source.ColumnTypePrecisionScale(index)
		all.columns = append(all.columns, c)
	}
	for {
		row := make([]driver.Value, len(all.names))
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

func (r *rows) Columns() []string { return r.names }

func (r *rows) ColumnTypeDatabaseTypeName(index int) string { return r.columns[index].typeName }

func (r *rows) ColumnTypeScanType(index int) reflect.Type { return r.columns[index].scanType }

func (r *rows) ColumnTypeLength(index int) (int64, bool) {
	return r.columns[index].length, r.columns[index].hasLength
}

func (r *rows) ColumnTypePrecisionScale(index int) (int64, int64, bool) {
	return r.columns[index].precision, r.columns[index].scale, r.columns[index].hasPrecision
}
