package experiment

import (
	"bytes"
	"encoding/csv"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// Save writes NAME.csv with the points, NAME-figures.csv, and the plot NAME.png.
func (e Experiment) Save(r Result, dir string) error {
	number := func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) }
	points := [][]string{{"scheme", "series", e.X, e.Y}}
	figures := [][]string{{"scheme", "figure", "value"}}
	for _, p := range r.Points {
		points = append(points, []string{string(p.Scheme), p.Series, number(p.X), number(p.Y)})
	}
	for _, f := range r.Figures {
		figures = append(figures, []string{string(f.Scheme), f.Name, number(f.Value)})
	}
	var pointsCSV, figuresCSV, image bytes.Buffer
	err := errors.Join(
		csv.NewWriter(&pointsCSV).WriteAll(points),
		csv.NewWriter(&figuresCSV).WriteAll(figures),
		e.draw(r.Points, &image),
	)
	write := func(suffix string, content *bytes.Buffer) {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, e.Name+suffix), content.Bytes(), 0o644))
	}
	write(".csv", &pointsCSV)
	write("-figures.csv", &figuresCSV)
	write(".png", &image)
	return err
}

// The layout of an image. Lengths are in typographic points.
const (
	imageWidth      = 680
	singleRowHeight = 300
	rowHeight       = 190 // if there are several rows
	plotsPerRow     = 3
	lineWidth       = 1.5
	// legendRoom stretches the Y axis, so that the legend fits above the lines.
	legendRoom = 1.25
)

// draw writes a PNG image with the experiment's plots in a grid.
func (e Experiment) draw(points []Point, image *bytes.Buffer) error {
	plots, err := e.plots(points)
	if err != nil {
		return err
	}
	if len(plots) == 0 {
		return errors.New("there is nothing to plot")
	}
	if len(plots) == 1 && e.panels {
		plots[0].Title.Text = e.Title + ": " + plots[0].Title.Text
	}
	e.shareAxes(plots)

	grid := slices.Collect(slices.Chunk(plots, plotsPerRow))
	rows, columns := len(grid), len(grid[0])
	for len(grid[rows-1]) < columns { // plot.Align needs full rows
		grid[rows-1] = append(grid[rows-1], nil)
	}
	height := singleRowHeight
	if rows > 1 {
		height = rowHeight * rows
	}
	canvas := vgimg.New(vg.Points(imageWidth), vg.Points(float64(height)))
	tiles := draw.Tiles{Rows: rows, Cols: columns, PadX: 12, PadY: 12, PadTop: 6, PadBottom: 6, PadLeft: 6, PadRight: 12}
	cells := plot.Align(grid, tiles, draw.New(canvas))
	for i, p := range plots {
		p.Draw(cells[i/columns][i%columns])
	}
	_, err = vgimg.PngCanvas{Canvas: canvas}.WriteTo(image)
	return err
}

// plots returns one plot of all points, or with panels one for each scheme. A scheme's points must be adjacent.
func (e Experiment) plots(points []Point) (plots []*plot.Plot, err error) {
	for len(points) > 0 {
		n := slices.IndexFunc(points, func(p Point) bool { return p.Scheme != points[0].Scheme })
		if n < 0 || !e.panels {
			n = len(points)
		}
		p, err := e.plot(points[:n])
		if err != nil {
			return nil, err
		}
		plots = append(plots, p)
		points = points[n:]
	}
	return plots, nil
}

// shareAxes gives all plots the same scale, with room for their legends.
func (e Experiment) shareAxes(plots []*plot.Plot) {
	var top, right float64
	for _, p := range plots {
		top = max(top, p.Y.Max)
		right = max(right, p.X.Max)
	}
	for _, p := range plots {
		p.X.Max = right
		if e.cumulative {
			p.X.Min = 0
			p.Legend.Top, p.Legend.Left = false, false
		} else {
			p.Y.Max = top * legendRoom
		}
	}
}
