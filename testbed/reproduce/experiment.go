package reproduce

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync"

	"github.com/loadgate/loadgate/testbed"
	"github.com/loadgate/loadgate/testbed/internal/report"
)

// lab shares the machine among experiments.
type lab struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	options Options
	slots   chan struct{}

	mu       sync.Mutex
	progress testbed.Progress
	shared   sync.Map // of func() runs, by their setting
}

// experiment is a section of the report, and its claims. After a failure its
// runs come back empty, so that its function needs no handling of errors.
type experiment struct {
	*lab
	report.Section
	paper, folder string
	settings      int
	claims        []Claim
	warnings      []string
}

func (e *experiment) plot(f report.Figure) {
	f.Name = e.paper + " " + f.Title
	e.Figures = append(e.Figures, f)
}

// pick returns what suits the length that was asked for.
func pick[T any](e *experiment, short, full T) T {
	if e.options.Full {
		return full
	}
	return short
}

// run runs a built-in scenario with so many seeds. Each of set holds one
// KEY=VALUE, or several with " & " between them.
func (e *experiment) run(seeds int, name string, set ...string) runs {
	var assignments []string
	for _, s := range set {
		assignments = append(assignments, strings.Split(s, " & ")...)
	}
	s, err := testbed.Load(name, assignments...)
	if err != nil {
		e.fail(err)
		return nil
	}
	if e.options.Engine != testbed.Sim {
		seeds = 1
	}
	results := make(runs, seeds)
	var running sync.WaitGroup
	for i := range results {
		e.slots <- struct{}{}
		running.Go(func() {
			defer func() { <-e.slots }()
			results[i] = e.runOnce(s.Reseeded(i))
		})
	}
	running.Wait()
	if e.ctx.Err() != nil {
		return nil
	}
	e.keep(s, results[0])
	return results
}

// runShared is run for a setting that other experiments may need too. It is run once.
func (e *experiment) runShared(seeds int, name string, set ...string) runs {
	once, _ := e.shared.LoadOrStore(fmt.Sprintf("%d %s %q", seeds, name, set), sync.OnceValue(func() runs { return e.run(seeds, name, set...) }))
	return once.(func() runs)()
}

func (l *lab) runOnce(s *testbed.Scenario) *testbed.Result {
	options := l.options.Options
	options.Dir, options.Progress, options.Notice = "", nil, nil
	l.count(1, 0)
	r, err := testbed.Run(l.ctx, s, options)
	l.count(0, 1)
	if err != nil {
		l.fail(err)
		return nil
	}
	r.Flows = nil // those of all the runs would take gigabytes
	return r
}

func (l *lab) count(begun, done int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.progress.Runs, l.progress.Done = l.progress.Runs+begun, l.progress.Done+done
	if l.options.Progress != nil {
		l.options.Progress(l.progress)
	}
}

// keep stores a run, and notes the rig's warnings. Those about its scenario stay in its folder, since experiments set odd things on purpose.
func (e *experiment) keep(s *testbed.Scenario, r *testbed.Result) {
	e.settings++
	dir := filepath.Join("runs", e.folder, fmt.Sprintf("%03d-%s", e.settings, s.Name()))
	for _, warning := range r.Summary.Warnings[len(s.Warnings()):] {
		if !strings.HasPrefix(warning, "traffic.") {
			e.warnings = append(e.warnings, dir+": "+warning)
		}
	}
	if e.options.Dir == "" {
		return
	}
	if err := r.Write(filepath.Join(e.options.Dir, dir)); err != nil {
		e.fail(err)
	}
}
