package experiment

import (
	"bytes"
	"encoding/csv"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// Save writes NAME.csv with the points, NAME-figures.csv, and the plot NAME.png.
func (e Experiment) Save(r Result, dir string) error {
	number := func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) }
	points, figures := [][]string{{"scheme", "series", e.X, e.Y}}, [][]string{{"scheme", "figure", "value"}}
	for _, p := range r.Points {
		points = append(points, []string{string(p.Scheme), p.Series, number(p.X), number(p.Y)})
	}
	for _, f := range r.Figures {
		figures = append(figures, []string{string(f.Scheme), f.Name, number(f.Value)})
	}
	var files [3]bytes.Buffer
	err := errors.Join(csv.NewWriter(&files[0]).WriteAll(points), csv.NewWriter(&files[1]).WriteAll(figures), e.draw(r.Points, &files[2]))
	for i, suffix := range []string{".csv", "-figures.csv", ".png"} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, e.Name+suffix), files[i].Bytes(), 0o644))
	}
	return err
}

func (e Experiment) draw(points []Point, image *bytes.Buffer) error {
	var plots []*plot.Plot
	var top, right float64
	for len(points) > 0 {
		n := slices.IndexFunc(points, func(p Point) bool { return p.Scheme != points[0].Scheme })
		if n < 0 || !e.panels {
			n = len(points)
		}
		p, err := e.plot(points[:n])
		if err != nil {
			return err
		}
		plots, points, top, right = append(plots, p), points[n:], max(top, p.Y.Max), max(right, p.X.Max)
	}
	grid := slices.Collect(slices.Chunk(plots, 3))
	if len(grid) == 0 {
		return errors.New("there is nothing to plot")
	}
	columns := len(grid[0])
	grid[len(grid)-1] = append(grid[len(grid)-1], make([]*plot.Plot, columns-len(grid[len(grid)-1]))...)
	width, height := 680.0, 300.0
	if len(grid) > 1 {
		height = 190 * float64(len(grid))
	}
	canvas := vgimg.New(vg.Points(width), vg.Points(height))
	for _, p := range plots {
		if len(plots) == 1 && e.panels {
			p.Title.Text = e.Title + ": " + p.Title.Text
		}
		p.X.Max = right
		if e.cumulative {
			p.X.Min, p.Legend.Top, p.Legend.Left = 0, false, false
		} else {
			p.Y.Max = top * 1.25 // room for the legend
		}
	}
	cells := plot.Align(grid, draw.Tiles{Rows: len(grid), Cols: columns, PadX: 12, PadY: 12, PadTop: 6, PadBottom: 6, PadLeft: 6, PadRight: 12}, draw.New(canvas))
	for i, p := range plots {
		p.Draw(cells[i/columns][i%columns])
	}
	_, err := vgimg.PngCanvas{Canvas: canvas}.WriteTo(image)
	return err
}

func (e Experiment) plot(points []Point) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text, p.Legend.Top, p.Legend.Left = e.Title, e.X, e.Y, true, e.logY || e.panels
	p.Add(plotter.NewGrid())
	if e.panels {
		p.Title.Text = string(points[0].Scheme)
	}
	if e.logY {
		p.Y.Scale, p.Y.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	} else {
		p.Y.Min = 0
	}
	var order []Point
	lines := map[Point]plotter.XYs{}
	for _, point := range points {
		key := Point{Scheme: point.Scheme, Series: point.Series}
		if lines[key] == nil {
			order = append(order, key)
		}
		lines[key] = append(lines[key], plotter.XY{X: point.X, Y: point.Y})
	}
	for i, key := range order {
		if e.bars != nil {
			if err := addBars(p, key.Scheme, lines[key], i, len(order)); err != nil {
				return nil, err
			}
			p.NominalX(e.bars...)
			p.X.Min, p.X.Max = -0.5, float64(len(e.bars))-0.5
			continue
		}
		line, marks, err := plotter.NewLinePoints(lines[key])
		if err != nil {
			return nil, err
		}
		line.Color, line.Width, marks.Color, marks.Shape = plotutil.Color(i), 1.5, plotutil.Color(i), plotutil.Shape(i)
		p.Add(line)
		if e.panels {
			p.Legend.Add(key.Series, line)
			continue
		}
		p.Add(marks)
		p.Legend.Add(strings.TrimSuffix(string(key.Scheme)+": "+key.Series, ": "), line, marks)
	}
	return p, nil
}

// addBars draws one of several series side by side.
func addBars(p *plot.Plot, scheme Scheme, points plotter.XYs, index, count int) error {
	const width = 50
	bars, err := plotter.NewBarChart(plotter.YValues{XYer: points}, width)
	if err != nil {
		return err
	}
	bars.Color, bars.Offset = plotutil.Color(index), vg.Length(2*index+1-count)*width/2
	p.Add(bars)
	p.Legend.Add(string(scheme), bars)
	return nil
}
