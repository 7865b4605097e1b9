package testbed

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// MaxRuns is the most runs that one study may have.
const MaxRuns = 10_000

// Study is a scenario run for every combination of the swept values.
type Study struct {
	Scenario *Scenario
	Sweeps   []Sweep
	// Repeat runs each combination with that many seeds, counting up from the
	// scenario's. All combinations see the same seeds.
	Repeat int
	// Shard, if set, is the part of the runs to do. Only those are stored, for Merge.
	Shard Shard
}

// job is one run of a study.
type job struct {
	point, repeat int
	scenario      *Scenario
	dir           string
	result        *Result
}

// Run carries out the study. If ctx ends first, the outcome is partial; running
// the same study into the same folder then does only what is missing.
func (s Study) Run(ctx context.Context, options Options) (*Outcome, error) {
	if variants := s.Scenario.variants; len(variants) > 0 && !slices.ContainsFunc(s.Sweeps, func(s Sweep) bool { return s.Key == variantKey }) {
		s.Sweeps = slices.Concat([]Sweep{{variantKey, variants}}, s.Sweeps)
	}
	plan := studyFile{Format: scenario.Format, Name: s.Scenario.Name(), Sweeps: s.Sweeps, Repeat: cmp.Or(s.Repeat, 1)}
	if err := cmp.Or(plan.validate(), options.validate()); err != nil {
		return nil, err
	}
	jobs, err := s.jobs(plan, options.Dir)
	if err == nil {
		jobs, err = s.Shard.take(&plan, jobs, options.Engine)
	}
	if err != nil {
		return nil, err
	}
	if options.Dir != "" {
		if err := claim(options, plan, jobs); err != nil {
			return nil, err
		}
	}
	if err := runJobs(ctx, jobs, options); err != nil {
		return nil, err
	}
	outcome := plan.outcome(jobs)
	if len(outcome.Points) == 0 {
		return nil, errors.Join(errors.New("stopped before anything had run"), ctx.Err())
	}
	if options.Dir == "" || plan.Parts > 0 {
		return outcome, nil
	}
	return outcome, outcome.store(options.Dir)
}

// jobs checks every combination before any is run.
func (s Study) jobs(plan studyFile, dir string) ([]*job, error) {
	jobs, points := plan.jobs(), product(plan.Sweeps)
	for _, j := range jobs {
		var set []string
		for _, setting := range points[j.point] {
			set = append(set, setting.Key+"="+setting.Value)
		}
		var err error
		j.scenario, err = s.Scenario.With(set...)
		if err != nil {
			return nil, err
		}
		j.scenario = j.scenario.Reseeded(j.repeat)
		j.dir = filepath.Join(dir, j.dir)
		if dir == "" {
			j.dir = ""
		}
	}
	return jobs, nil
}

func runJobs(ctx context.Context, jobs []*job, options Options) error {
	var mu sync.Mutex
	state := Progress{Runs: len(jobs)}
	forecast := newForecast(jobs, options, time.Now())
	tell := func(j *job, finished int, p result.Progress) {
		mu.Lock()
		defer mu.Unlock()
		state.Done += finished
		if finished == 0 {
			forecast.observe(time.Now(), j, p.At)
			state.At, state.Duration, state.Flows, state.Utilisation = p.At, p.Duration, p.Flows, p.Utilisation
		}
		options.Progress(state)
	}
	for _, j := range jobs {
		if j.result != nil {
			state.Done++
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(max(options.Parallel, 1))
	for _, j := range jobs {
		group.Go(func() (err error) {
			if j.result != nil || ctx.Err() != nil {
				return nil
			}
			j.result, err = runOnce(ctx, j.scenario, options, j.dir, func(p result.Progress) { tell(j, 0, p) })
			if err == nil && !j.result.Summary.Partial {
				j.dropDetails()
				tell(j, 1, result.Progress{})
			}
			return err
		})
	}
	return group.Wait()
}

// dropDetails frees what no report shows, so that many repeats fit into memory.
func (j *job) dropDetails() {
	if j.point+j.repeat > 0 {
		j.result.Flows = nil
	}
	if j.repeat > 0 {
		j.result.Series, j.result.Delays = result.Sheet{}, result.Sheet{}
	}
}

func (f studyFile) validate() error {
	runs := f.Repeat
	for _, s := range f.Sweeps {
		runs = min(runs, MaxRuns+1) * len(s.Values)
	}
	return cmp.Or(
		setting.Between("repeat", f.Repeat, 1, MaxRuns),
		setting.Between("parts", f.Parts, 0, MaxRuns),
		validateSweeps(f.Sweeps),
		setting.Require(runs <= MaxRuns, "sweep", "asks for more than %d runs, which is the limit; sweep fewer values", MaxRuns),
	)
}
