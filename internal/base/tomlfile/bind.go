package tomlfile

import (
	"encoding"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

// Bind copies a table into the struct that target points to, by `toml` tags.
// Fields that the table lacks keep their values. The library's own decoder is
// not used because it reads a bare 50 as a time of 50 ns, and cannot say which
// keys a table does take.
func Bind(table Table, target any) error { return bind(table, reflect.ValueOf(target)) }

func bind(value any, target reflect.Value) error {
	if target.Kind() == reflect.Pointer {
		if target.IsNil() {
			target.Set(reflect.New(target.Type().Elem()))
		}
		return bind(value, target.Elem())
	}
	switch t := target.Addr().Interface().(type) {
	case *time.Duration:
		var err error
		*t, err = units.ParseDuration(asText(value))
		return err
	case encoding.TextUnmarshaler:
		return t.UnmarshalText([]byte(asText(value)))
	case *Table:
		table, ok := asTable(value)
		*t = table
		return expect(ok, value, `a table, such as { scheme = "lbm" }`)
	}
	switch target.Kind() {
	case reflect.Struct:
		return bindStruct(value, target)
	case reflect.Map:
		return bindMap(value, target)
	case reflect.Slice:
		return bindSlice(value, target)
	}
	return bindScalar(value, target)
}

// asTable also takes a word, which stands for { scheme = word }.
func asTable(value any) (Table, bool) {
	if word, ok := value.(string); ok {
		return Table{"scheme": word}, true
	}
	table, ok := value.(Table)
	return table, ok
}

func asText(value any) string {
	if f, ok := value.(float64); ok {
		return strconv.FormatFloat(f, 'f', -1, 64)
	}
	return fmt.Sprint(value)
}

func expect(ok bool, value any, what string) error {
	if ok {
		return nil
	}
	switch value.(type) {
	case Table:
		return fmt.Errorf("is a table; it must be %s", what)
	case []any, []Table:
		return fmt.Errorf("is a list; it must be %s", what)
	case string:
		return fmt.Errorf("is the text %q; it must be %s", value, what)
	}
	return fmt.Errorf("is %v; it must be %s", value, what)
}

func bindStruct(value any, target reflect.Value) error {
	table, ok := value.(Table)
	if !ok {
		return expect(false, value, "a table")
	}
	var keys []string
	fields := map[string][]int{}
	for _, f := range reflect.VisibleFields(target.Type()) {
		if key, _, _ := strings.Cut(f.Tag.Get("toml"), ","); key != "" && key != "-" && f.IsExported() {
			keys, fields[key] = append(keys, key), f.Index
		}
	}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		if fields[key] == nil {
			return setting.Errorf(key, "is not a known key; %s", setting.Suggest(key, keys))
		}
		if err := bind(table[key], target.FieldByIndex(fields[key])); err != nil {
			return setting.Within(key, err)
		}
	}
	return nil
}

func bindMap(value any, target reflect.Value) error {
	table, ok := value.(Table)
	if !ok {
		return expect(false, value, "tables with names, as in [link.NAME]")
	}
	target.Set(reflect.MakeMap(target.Type()))
	for _, name := range slices.Sorted(maps.Keys(table)) {
		element := reflect.New(target.Type().Elem())
		if err := bind(table[name], element); err != nil {
			return setting.Within(name, err)
		}
		target.SetMapIndex(reflect.ValueOf(name), element.Elem())
	}
	return nil
}

func bindSlice(value any, target reflect.Value) error {
	if prefix, lone := value.(string); lone && target.Type() == reflect.TypeFor[[]netip.Prefix]() {
		value = []string{prefix}
	}
	list := reflect.ValueOf(value)
	if list.Kind() != reflect.Slice {
		return expect(false, value, "a list in square brackets")
	}
	target.Set(reflect.MakeSlice(target.Type(), list.Len(), list.Len()))
	for i := range list.Len() {
		if err := bind(list.Index(i).Interface(), target.Index(i)); err != nil {
			return setting.Within(strconv.Itoa(i+1), err)
		}
	}
	return nil
}

func bindScalar(value any, target reflect.Value) error {
	whole, isWhole := value.(int64)
	switch {
	case target.Kind() == reflect.Bool:
		b, ok := value.(bool)
		target.SetBool(b)
		return expect(ok, value, "true or false")
	case target.Kind() == reflect.String:
		s, ok := value.(string)
		// A named type is one of a few words, in any letter case.
		if target.Type() != reflect.TypeFor[string]() {
			s = strings.ToLower(strings.TrimSpace(s))
		}
		target.SetString(s)
		return expect(ok, value, "text in quotes")
	case target.CanFloat():
		f, ok := value.(float64)
		if isWhole {
			f, ok = float64(whole), true
		}
		target.SetFloat(f)
		return expect(ok && !math.IsNaN(f) && !math.IsInf(f, 0), value, "a number, such as 0.8")
	case target.CanInt():
		target.SetInt(whole)
		return expect(isWhole && !target.OverflowInt(whole), value, "a whole number")
	case target.CanUint():
		target.SetUint(uint64(whole))
		most := uint64(math.MaxUint64) >> (64 - target.Type().Bits())
		return expect(isWhole && whole >= 0 && uint64(whole) <= most, value, fmt.Sprintf("a whole number from 0 to %d", most))
	}
	return fmt.Errorf("a setting of type %v cannot be read from a file", target.Type())
}
