package input

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/latency"
)

const (
	// mostPoints bounds the memory that a distribution takes.
	mostPoints = 1 << 20
	// mostProblems ends the reading, so that a wrong file does not give an error for every line.
	mostProblems = 20
	// largestNumber is the most that a cell may hold. A float64 holds all whole numbers up to it exactly.
	largestNumber = 1e15
	// cdfTolerance is how far rounding may have left the CDF from its end, as a fraction.
	cdfTolerance = 1e-3
)

// Sizes reads a distribution of flow sizes: two columns, bytes and a CDF that ends at 1 or at 100. Lines above
// the first row of numbers are a title or a header. Its error is a document.Problems.
func Sizes(file document.File) (latency.Distribution, error) {
	var problems document.Problems
	var points latency.Distribution
	var named columns
	text, _ := strict.Decode(file.Name, file.Data, &problems)
	at := document.Place{Source: file.Name}
	last := at // the place of the last good row
	for line := range strings.Lines(text) {
		at.Line++
		line, _, _ = strings.Cut(line, "#")
		cells := splitPair(line)
		if len(cells) == 0 {
			continue
		}
		if len(cells) == named.width {
			cells = []string{cells[named.bytes], cells[named.cdf]}
		}
		if len(points) == 0 && len(problems) == 0 && isHeading(cells) {
			named = cmp.Or(named, findColumns(cells))
			continue
		}
		point, err := parsePoint(cells)
		switch n := len(points); {
		case len(problems) >= mostProblems:
			return nil, problems.Err()
		case err != nil:
			problems.Add(at, "%v", err)
		case n == mostPoints:
			return nil, document.Problems{{Place: at, Message: fmt.Sprintf("there are more than %d rows", mostPoints)}}
		case n > 0 && (point.Bytes < points[n-1].Bytes || point.Fraction < points[n-1].Fraction):
			problems.Add(at, "a value is below that on line %d; both columns of a CDF only rise", last.Line)
		default:
			points = append(points, point)
			last = at
		}
	}
	if len(problems) == 0 {
		if err := normalize(points); err != nil {
			problems.Add(last, "%v", err)
		}
	}
	if err := problems.Err(); err != nil {
		return nil, err
	}
	return points, nil
}

// columns says how many cells a header has, and which hold the bytes and the CDF. It is zero unless a header names both.
type columns struct{ width, bytes, cdf int }

var (
	bytesHead = regexp.MustCompile(`(?i)^(bytes|size)\b`)
	cdfHead   = regexp.MustCompile(`(?i)^cdf\b`)
)

func findColumns(header []string) columns {
	c := columns{
		width: len(header),
		bytes: slices.IndexFunc(header, bytesHead.MatchString),
		cdf:   slices.IndexFunc(header, cdfHead.MatchString),
	}
	if c.bytes < 0 || c.cdf < 0 {
		return columns{}
	}
	return c
}

// spacedPair matches two numbers with spaces between them, like "1500 0,25". A comma in such a line is part of a number.
var spacedPair = regexp.MustCompile(`^[\d.,eE+]*\d +\d[\d.,eE+%-]*$`)

// separatorOf returns the first of semicolon, tab and comma that separates cells in a line, or else a space.
func separatorOf(line string) rune {
	switch {
	case strings.ContainsRune(line, ';'):
		return ';'
	case strings.ContainsRune(line, '\t'):
		return '\t'
	case strings.ContainsRune(line, ',') && !spacedPair.MatchString(line):
		return ','
	}
	return ' '
}

// splitPair returns the cells of a line that are not empty.
func splitPair(line string) []string {
	line = strings.TrimSpace(strings.ReplaceAll(line, " %", "%"))
	reader := csv.NewReader(strings.NewReader(line))
	reader.Comma = separatorOf(line)
	reader.LazyQuotes = true
	reader.TrimLeadingSpace = true
	cells, _ := reader.Read() // with lazy quotes, only an empty line fails
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	return slices.DeleteFunc(cells, func(cell string) bool { return cell == "" })
}

// isHeading reports whether a line is a title or a header. A mistyped first row of numbers is neither, so that it gets an error.
func isHeading(cells []string) bool {
	startsWithNumber := strings.ContainsAny(cells[0], "0123456789") && !isText(cells[0])
	if len(cells) >= 2 && startsWithNumber {
		return false
	}
	isTitle := len(cells) == 1 && !spacedPair.MatchString(cells[0])
	return isTitle || slices.ContainsFunc(cells, isText)
}

// isText reports whether a cell, which must not be empty, is meant as words and not as a number.
func isText(cell string) bool {
	startsLikeNumber := strings.ContainsAny(cell[:1], "0123456789.-+")
	isPhrase := strings.ContainsFunc(cell, unicode.IsSpace) && strings.ContainsFunc(cell, unicode.IsLetter)
	return !startsLikeNumber || isPhrase
}

// groupedNumber matches a number like 1,500 or 1.500, whose mark may be for thousands or for decimals.
var groupedNumber = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)

func parsePoint(cells []string) (p latency.Point, err error) {
	if len(cells) != 2 {
		return p, fmt.Errorf("the row has %d cells; it needs two, the bytes and the CDF", len(cells))
	}
	if groupedNumber.MatchString(cells[0]) {
		return p, fmt.Errorf("%q is ambiguous: it may have decimals or thousands; write the bytes as a whole number", cells[0])
	}
	for i, field := range []*float64{&p.Bytes, &p.Fraction} {
		digits := strings.Replace(cells[i], ",", ".", 1)
		if i == 1 {
			digits = strings.TrimSuffix(digits, "%")
		}
		*field, err = strconv.ParseFloat(digits, 64)
		inRange := *field >= 0 && *field <= largestNumber // false for NaN
		if err != nil || !inRange {
			return p, fmt.Errorf("%q is not a plain number from 0 to 1e15", cells[i])
		}
	}
	return p, nil
}

// normalize makes the CDF end at 1. Rounding may have left it a little short.
func normalize(points latency.Distribution) error {
	if len(points) == 0 {
		return errors.New("found no rows of two numbers, the bytes and the CDF")
	}
	end := points[len(points)-1].Fraction
	if math.Abs(end-1) > cdfTolerance && math.Abs(end/100-1) > cdfTolerance {
		return fmt.Errorf("the CDF, in the second column, ends at %v and not at 1 or 100", end)
	}
	for i := range points {
		points[i].Fraction /= end
	}
	if points.Mean() < 1 {
		return errors.New("the mean size is under one byte; the first column holds bytes")
	}
	return nil
}
