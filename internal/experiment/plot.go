package experiment

import (
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
)

// plot draws a line, or a set of bars, for each series of each scheme.
func (e Experiment) plot(points []Point) (*plot.Plot, error) {
	p := e.emptyPlot(points[0].Scheme)
	order, lines := groupBySeries(points)
	for i, key := range order {
		if e.bars == nil {
			if err := e.addLine(p, key, lines[key], i); err != nil {
				return nil, err
			}
			continue
		}
		if err := addBars(p, key.scheme, lines[key], i, len(order)); err != nil {
			return nil, err
		}
		p.NominalX(e.bars...)
		p.X.Min, p.X.Max = -0.5, float64(len(e.bars))-0.5
	}
	return p, nil
}

// emptyPlot sets up the title, the axes and the legend. A panel has its scheme as its title.
func (e Experiment) emptyPlot(scheme Scheme) *plot.Plot {
	p := plot.New()
	p.Title.Text = e.Title
	if e.panels {
		p.Title.Text = string(scheme)
	}
	p.X.Label.Text, p.Y.Label.Text = e.X, e.Y
	p.Legend.Top = true
	p.Legend.Left = e.logY || e.panels
	p.Add(plotter.NewGrid())
	if e.logY {
		p.Y.Scale = plot.LogScale{}
		p.Y.Tick.Marker = plot.LogTicks{Prec: -1}
	} else {
		p.Y.Min = 0
	}
	return p
}

type seriesKey struct {
	scheme Scheme
	name   string
}

// groupBySeries returns the series in the order in which they first appear, and the points of each.
func groupBySeries(points []Point) (order []seriesKey, lines map[seriesKey]plotter.XYs) {
	lines = map[seriesKey]plotter.XYs{}
	for _, point := range points {
		key := seriesKey{point.Scheme, point.Series}
		if lines[key] == nil {
			order = append(order, key)
		}
		lines[key] = append(lines[key], plotter.XY{X: point.X, Y: point.Y})
	}
	return order, lines
}

// addLine draws one series, in the colour that index picks. Outside panels, it also marks each point.
func (e Experiment) addLine(p *plot.Plot, key seriesKey, points plotter.XYs, index int) error {
	line, marks, err := plotter.NewLinePoints(points)
	if err != nil {
		return err
	}
	line.Color = plotutil.Color(index)
	line.Width = lineWidth
	p.Add(line)
	if e.panels {
		p.Legend.Add(key.name, line)
		return nil
	}
	marks.Color = plotutil.Color(index)
	marks.Shape = plotutil.Shape(index)
	p.Add(marks)
	p.Legend.Add(strings.TrimSuffix(string(key.scheme)+": "+key.name, ": "), line, marks)
	return nil
}

// addBars draws one of several series side by side.
func addBars(p *plot.Plot, scheme Scheme, points plotter.XYs, index, count int) error {
	const width = 50
	bars, err := plotter.NewBarChart(plotter.YValues{XYer: points}, width)
	if err != nil {
		return err
	}
	bars.Color = plotutil.Color(index)
	bars.Offset = vg.Length(2*index+1-count) * width / 2 // centres the group on its label
	p.Add(bars)
	p.Legend.Add(string(scheme), bars)
	return nil
}
