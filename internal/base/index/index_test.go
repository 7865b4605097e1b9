package index

import (
	"math/rand/v2"
	"testing"
)

type item struct{ key int }

func (i *item) Key() int { return i.key }

func TestItAgreesWithAMapThoughHashesCollide(t *testing.T) {
	x, want, rng := New[int, *item](), map[int]*item{}, rand.New(rand.NewPCG(1, 1))
	x.hash = func(key int) uint64 { return uint64(key % 30) }
	for range 10_000 {
		key := rng.IntN(100)
		found := x.Find(key)
		if found != want[key] || x.Len() != len(want) {
			t.Fatalf("key %d has %v of %d; want %v of %d", key, found, x.Len(), want[key], len(want))
		}
		if found == nil {
			want[key] = &item{key}
			x.Add(want[key])
		} else {
			x.Remove(found)
			delete(want, key)
		}
	}
	for v := range x.All {
		if want[v.key] != v {
			t.Errorf("%v is yielded, but was removed or has come before", v)
		}
		delete(want, v.key)
	}
	if len(want) > 0 {
		t.Errorf("%d were not yielded", len(want))
	}
}
