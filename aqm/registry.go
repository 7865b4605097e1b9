package aqm

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/loadgate/loadgate/internal/base/setting"
)

var registry = struct {
	sync.RWMutex
	schemes     map[string]func(Link) Marker
	disciplines map[string]func(Link) Discipline
}{schemes: map[string]func(Link) Marker{}, disciplines: map[string]func(Link) Discipline{}}

// Register makes a scheme available to files as aqm = { scheme = name }. The
// function returns a pointer to a new marker that holds the default settings
// for a link. Names ignore letter case; Register panics if one is taken.
func Register(name string, defaults func(Link) Marker) {
	registry.Lock()
	defer registry.Unlock()
	// A program's own marker may have the name of a discipline that was added after it was written.
	name = strings.ToLower(name)
	if registry.schemes[name] != nil {
		panic("aqm: scheme " + name + " is registered twice")
	}
	registry.schemes[name] = defaults
	delete(registry.disciplines, name)
}

// RegisterDiscipline is Register for a scheme that owns its queue.
func RegisterDiscipline(name string, defaults func(Link) Discipline) {
	registry.Lock()
	defer registry.Unlock()
	name = strings.ToLower(name)
	if registry.schemes[name] != nil || registry.disciplines[name] != nil {
		panic("aqm: scheme " + name + " is registered twice")
	}
	registry.disciplines[name] = defaults
}

// Disciplines returns the names of the schemes that own their queues, in order.
func Disciplines() []string {
	registry.RLock()
	defer registry.RUnlock()
	return slices.Sorted(maps.Keys(registry.disciplines))
}

// NewDiscipline is New for one of those.
func NewDiscipline(scheme string, link Link) (Discipline, error) {
	scheme = strings.ToLower(scheme)
	if err := setting.OneOf("scheme", scheme, Disciplines()...); err != nil {
		return nil, err
	}
	registry.RLock()
	defaults := registry.disciplines[scheme]
	registry.RUnlock()
	return defaults(link), nil
}

// Schemes returns the markers' names in order.
func Schemes() []string {
	registry.RLock()
	defer registry.RUnlock()
	return slices.Sorted(maps.Keys(registry.schemes))
}

// New returns a marker of the named scheme with its defaults for link. Change
// its settings as needed, then call its Init.
func New(scheme string, link Link) (Marker, error) {
	scheme = strings.ToLower(scheme)
	if err := setting.OneOf("scheme", scheme, Schemes()...); err != nil {
		return nil, err
	}
	registry.RLock()
	defaults := registry.schemes[scheme]
	registry.RUnlock()
	return defaults(link), nil
}
