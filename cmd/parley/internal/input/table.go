package input

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
)

// A row holds the cells of the wanted columns, in the wanted order.
type row struct {
	at    document.Place
	cells []string
}

// readTable reads CSV as spreadsheets save it: with commas, semicolons or tabs,
// with anything above the header, and with empty rows, comments and other columns.
func readTable(file document.File, columns []string, problems *document.Problems) []row {
	text, ok := strict.Decode(file.Name, file.Data, problems)
	if !ok {
		return nil
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
	number, offset := 0, 0
	for line := range strings.Lines(text) {
		number++
		offset += len(line)
		for _, separator := range ",;\t" {
			header, _ := newReader(line, separator).Read()
			if positions := find(columns, header); positions != nil {
				t := table{document.Place{Source: file.Name, Line: number}, positions, len(header)}
				return t.rows(newReader(text[offset:], separator), problems)
			}
		}
	}
	problems.Add(document.Place{Source: file.Name}, "found no header that has each of the columns %s once", strings.Join(columns, ","))
	return nil
}

func newReader(text string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma = separator
	r.Comment = '#'
	r.FieldsPerRecord = -1                 // rows may differ in length
	r.TrimLeadingSpace = separator != '\t' // trimming would swallow empty cells between tabs
	return r
}

// find returns the position of each column in a header, or nil if one is missing or repeated.
func find(columns, header []string) (positions []int) {
	for _, column := range columns {
		is := func(cell string) bool { return strings.EqualFold(strings.TrimSpace(cell), column) }
		i := slices.IndexFunc(header, is)
		if i < 0 || slices.ContainsFunc(header[i+1:], is) {
			return nil
		}
		positions = append(positions, i)
	}
	return positions
}

// A table is the layout that a header gives to the rows below it.
type table struct {
	header    document.Place
	positions []int // of the wanted columns
	width     int   // the number of cells in the header
}

func (t table) rows(r *csv.Reader, problems *document.Problems) (rows []row) {
	at := func(line int) document.Place {
		return document.Place{Source: t.header.Source, Line: t.header.Line + line}
	}
	for {
		record, err := r.Read()
		if failure, ok := errors.AsType[*csv.ParseError](err); ok {
			problems.Add(at(failure.StartLine), "%v", failure.Err)
			continue
		} else if errors.Is(err, io.EOF) {
			return rows
		}
		line, _ := r.FieldPos(0)
		for len(record) > 0 && strings.TrimSpace(record[len(record)-1]) == "" {
			record = record[:len(record)-1]
		}
		if len(record) > t.width {
			problems.Add(at(line), "the row has %d cells, and the header has %d; quote a cell that holds a %q", len(record), t.width, r.Comma)
			continue
		}
		if len(record) == 0 {
			continue
		}
		cells := make([]string, len(t.positions))
		for i, position := range t.positions {
			if position < len(record) {
				cells[i] = strings.TrimSpace(record[position])
			}
		}
		rows = append(rows, row{at(line), cells})
	}
}
