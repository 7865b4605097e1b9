// Package index finds values by a key that each of them holds. It stores a hash
// in the key's place, and so takes a fifth of the memory of a map from flows.
package index

import "hash/maphash"

// Keyed is a pointer to something whose key does not change while it is in an Index.
type Keyed[K comparable] interface {
	comparable
	Key() K
}

// Index holds at most one value for each key.
type Index[K comparable, V Keyed[K]] struct {
	hash   func(K) uint64
	byHash map[uint64]V
	// collided has those whose hash was taken.
	collided map[K]V
}

// New returns an empty Index.
func New[K comparable, V Keyed[K]]() *Index[K, V] {
	seed := maphash.MakeSeed()
	return &Index[K, V]{func(key K) uint64 { return maphash.Comparable(seed, key) }, map[uint64]V{}, map[K]V{}}
}

// Len returns the number of values.
func (x *Index[K, V]) Len() int { return len(x.byHash) + len(x.collided) }

// Find returns nil if no value has the key.
func (x *Index[K, V]) Find(key K) V {
	if v, found := x.byHash[x.hash(key)]; found && v.Key() == key {
		return v
	}
	return x.collided[key]
}

// Add takes a value whose key no other has.
func (x *Index[K, V]) Add(v V) {
	hash := x.hash(v.Key())
	if _, taken := x.byHash[hash]; taken {
		x.collided[v.Key()] = v
	} else {
		x.byHash[hash] = v
	}
}

// Remove takes a value that has been added.
func (x *Index[K, V]) Remove(v V) {
	if hash := x.hash(v.Key()); x.byHash[hash] == v {
		delete(x.byHash, hash)
	} else {
		delete(x.collided, v.Key())
	}
}

// All yields the values in no particular order.
func (x *Index[K, V]) All(yield func(V) bool) {
	for _, v := range x.byHash {
		if !yield(v) {
			return
		}
	}
	for _, v := range x.collided {
		if !yield(v) {
			return
		}
	}
}
