package input

import (
	"math"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/document"
)

var savedSizes = []string{
	"100 0\n1000 0.5\n3000 1\n",
	"\ufeffFlow sizes, 2026\r\n\r\nbytes,cdf\r\n100, 0\r\n,\r\n1000, 50\r\n3e3, 100 # the largest\r\n",
	"Größe;Anteil\n100;0\n\"1000\";0,5\n3000;1,0;\n",
	"100\t0 %\r1000\t50,0 %\r3000\t100%",
	"CDF,note,Size (B)\n0,a,100\n0.5,b,1000\n1,c,3000",
	"  100   0\n1000 0,5\n3000 1",
	"100,0\n1000,\"0,5\"\n3000,1",
}

func TestSizesAsPeopleSaveThem(t *testing.T) {
	for _, text := range savedSizes {
		if d, err := Sizes(document.File{Data: []byte(text)}); err != nil || len(d) != 3 || d.Mean() != 1275 {
			t.Errorf("%q: got %v, %v", text, d, err)
		}
	}
}

func TestSizesThatAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"":                     "f: found no rows",
		"100 0.5\n200 0.4":     "f:2: a value is below that on line 1",
		"100 0\n200 0.9":       "f:2: the CDF, in the second column, ends at 0.9",
		"100 1 0\n200 1 1":     "f:1: the row has 3 cells",
		"1.000;0\n2000;1":      `f:1: "1.000" is ambiguous`,
		"1kB,0\n2000,1":        `f:1: "1kB" is not a plain number`,
		"100,0\n200,NaN":       `f:2: "NaN" is not a plain number`,
		"100,none\n200,1":      `f:1: "none" is not a plain number`,
		"100,0\ntotal\n2000,1": "f:2: the row has 1 cells",
	} {
		if _, err := Sizes(document.File{Name: "f", Data: []byte(text)}); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzSizes(f *testing.F) {
	for _, text := range savedSizes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := Sizes(document.File{Data: []byte(text)}); err == nil && (d[len(d)-1].Fraction != 1 || math.IsNaN(d.Mean())) {
			t.Errorf("got %v", d)
		}
	})
}
