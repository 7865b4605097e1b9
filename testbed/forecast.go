package testbed

import (
	"fmt"
	"time"
)

// longWait is the time from which a study says how long it will take.
const longWait = 15 * time.Second

// forecast tells the engine and the time of a long study, and its warnings, while there is still time to stop it.
type forecast struct {
	options  Options
	jobs     []*job // that are still to run
	planned  time.Duration
	began    time.Time
	reached  map[*job]time.Duration
	finished bool
}

func newForecast(jobs []*job, options Options, now time.Time) *forecast {
	f := &forecast{options: options, began: now, reached: map[*job]time.Duration{}}
	for _, j := range jobs {
		if j.result == nil {
			f.jobs, f.planned = append(f.jobs, j), f.planned+j.scenario.Duration()
		}
	}
	if options.Engine != Sim && len(f.jobs) > 0 {
		f.tell(f.planned / time.Duration(min(max(options.Parallel, 1), len(f.jobs))))
	}
	return f
}

// observe learns the simulator's speed from its first seconds.
func (f *forecast) observe(now time.Time, j *job, at time.Duration) {
	if f.finished {
		return
	}
	f.reached[j] = at
	spent := now.Sub(f.began)
	if spent < 2*time.Second {
		return
	}
	var simulated time.Duration
	for _, at := range f.reached {
		simulated += at
	}
	f.tell(time.Duration(min(float64(spent)*float64(f.planned)/float64(max(simulated, 1)), 1e18)))
}

func (f *forecast) tell(takes time.Duration) {
	f.finished = true
	if takes < longWait {
		return
	}
	runs := fmt.Sprint(len(f.jobs), " runs")
	if len(f.jobs) == 1 {
		runs = "1 run"
	}
	text := fmt.Sprintf("%s on the engine %s will take about %s.", runs, f.options.Engine, roughly(takes))
	if f.options.Engine != Sim {
		text += " Real packets take real time; the simulator (--engine sim) is faster."
	}
	f.options.Notice(text)
	told := map[string]bool{}
	for _, j := range f.jobs {
		for _, warning := range j.scenario.Warnings() {
			if !told[warning] {
				told[warning] = true
				f.options.Notice("warning: " + warning)
			}
		}
	}
}

func roughly(d time.Duration) string {
	switch {
	case d < 2*time.Minute:
		return fmt.Sprintf("%.0f seconds", d.Round(5*time.Second).Seconds())
	case d < 2*time.Hour:
		return fmt.Sprintf("%.0f minutes", d.Minutes())
	}
	return fmt.Sprintf("%.0f hours", d.Hours())
}
