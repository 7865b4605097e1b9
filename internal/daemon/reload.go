package daemon

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/tomlfile"
	"github.com/loadgate/loadgate/internal/daemon/config"
)

func (d *daemon) changeNode(from, to *config.Node) error {
	if err := needsRestart(from, to, linksAddedOrRemoved(from.Links, to.Links), "link"); err != nil {
		return err
	}
	return d.relink(from.Links, to.Links)
}

// liveRSVP lists the keys of config.RSVP that changeRSVP takes.
var liveRSVP = []string{"keys", "max_message_rate", "policy", "budget"}

func (d *daemon) changeGateway(from, to *config.Gateway) error {
	fixed := linksAddedOrRemoved(from.Links, to.Links)
	for _, key := range from.Control.Fixed(to.Control) {
		fixed = append(fixed, "control."+key)
	}
	if err := needsRestart(from, to, fixed, slices.Concat(liveRSVP, []string{"link", "control"})...); err != nil {
		return err
	}
	return d.changeRSVP(to.RSVP, func() (err error) {
		err = d.relink(from.Links, to.Links)
		if err == nil {
			d.driver.Do(func(time.Duration) { err = d.gateway.Reconfigure(to.Control) })
		}
		return err
	})
}

func (d *daemon) changeRouter(from, to *config.Router) error {
	if err := needsRestart(from, to, nil, liveRSVP...); err != nil {
		return err
	}
	return d.changeRSVP(to.RSVP, func() error { return nil })
}

// changeRSVP reads the keys before it lets the rest change.
func (d *daemon) changeRSVP(c config.RSVP, rest func() error) error {
	keys, err := c.Keys()
	if err == nil {
		err = rest()
	}
	if err == nil {
		d.driver.Do(func(time.Duration) {
			d.conn.Reconfigure(keys, c.MaxMessageRate)
			d.policy.SetRules(c.Policy, d.standing()...)
			d.budget = c.Budget
		})
	}
	return err
}

// needsRestart names fixed, and each key of a file that has changed and is not live.
func needsRestart(from, to config.File, fixed []string, live ...string) error {
	before, err := tomlfile.TableOf(from)
	if err != nil {
		return err
	}
	after, err := tomlfile.TableOf(to)
	if err != nil {
		return err
	}
	for _, key := range slices.Concat(slices.Collect(maps.Keys(before)), slices.Collect(maps.Keys(after))) {
		if !slices.Contains(live, key) && !reflect.DeepEqual(before[key], after[key]) {
			fixed = append(fixed, key)
		}
	}
	if len(fixed) == 0 {
		return nil
	}
	slices.Sort(fixed)
	return fmt.Errorf("a change to %s needs a restart", strings.Join(slices.Compact(fixed), ", "))
}

func linksAddedOrRemoved(from, to config.Links) (keys []string) {
	for _, name := range slices.Concat(slices.Collect(maps.Keys(from)), slices.Collect(maps.Keys(to))) {
		if from[name] == nil || to[name] == nil {
			keys = append(keys, "link."+name)
		} else if from[name].Unshaped() != to[name].Unshaped() {
			keys = append(keys, "link."+name+".shape")
		}
	}
	return keys
}

// relink changes the links that differ. If one cannot be, it puts the others back.
func (d *daemon) relink(from, to config.Links) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	before := slices.Clone(d.links)
	for i, l := range before {
		next := to[l.Interface.Name]
		if reflect.DeepEqual(from[l.Interface.Name], next) {
			continue
		}
		l, err := d.newLink(l.Interface, next)
		if err == nil {
			err = d.path.Relink(i, l.Link)
		}
		if err != nil {
			for j, old := range before[:i] {
				_ = d.path.Relink(j, old.Link) // it worked before
			}
			d.links = before
			return fmt.Errorf("link.%s: %w", l.Interface.Name, err)
		}
		d.links[i] = l
	}
	return nil
}
