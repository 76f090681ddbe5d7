package eval

import (
	"bytes"
	"encoding/json"
	"math/big"
	"strconv"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/text"
)

// FromJSON parses one JSON value, in any encoding that text.JSON takes.
func FromJSON(data []byte) (cty.Value, error) {
	clean, err := text.JSON(data)
	var parsed any
	if err == nil {
		decoder := json.NewDecoder(bytes.NewReader(clean))
		decoder.UseNumber()
		err = decoder.Decode(&parsed)
	}
	return fromGeneric(parsed), err
}

// ToJSON writes a value that is wholly known.
func ToJSON(value cty.Value) (json.RawMessage, error) {
	var out bytes.Buffer
	err := httpjson.Encode(&out, toGeneric(value))
	return bytes.TrimSpace(out.Bytes()), err
}

func toGeneric(value cty.Value) any {
	switch kind := value.Type(); {
	case value.IsNull():
		return nil
	case kind == cty.String:
		return value.AsString()
	case kind == cty.Bool:
		return value.True()
	case kind == cty.Number:
		return json.Number(Digits(value))
	case isList(kind):
		return each(value.AsValueSlice(), toGeneric)
	}
	object := map[string]any{}
	for name, item := range value.AsValueMap() {
		object[name] = toGeneric(item)
	}
	return object
}

// Digits writes a number out.
func Digits(number cty.Value) string {
	exact := number.AsBigFloat()
	// The search for the shortest form of 512 bits is a hundred times slower.
	if whole, accuracy := exact.Int64(); accuracy == big.Exact {
		return strconv.FormatInt(whole, 10)
	}
	return exact.Text('f', -1)
}

func fromGeneric(parsed any) cty.Value {
	switch parsed := parsed.(type) {
	case string:
		return cty.StringVal(parsed)
	case bool:
		return cty.BoolVal(parsed)
	case json.Number:
		return numberFrom(parsed.String())
	case []any:
		items := make([]cty.Value, len(parsed))
		for i, item := range parsed {
			items[i] = fromGeneric(item)
		}
		return cty.TupleVal(items)
	case map[string]any:
		attributes := make(map[string]cty.Value, len(parsed))
		for name, item := range parsed {
			attributes[name] = fromGeneric(item)
		}
		return cty.ObjectVal(attributes)
	}
	return cty.NullVal(cty.DynamicPseudoType)
}

// numberFrom keeps every digit of a JSON number. One beyond a float64's range
// stays a string, as writing out 1e999999999 would never end.
func numberFrom(text string) cty.Value {
	rounded, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil || len(text) > 100:
		return cty.StringVal(text)
	case rounded == 0:
		return cty.Zero
	}
	return cty.MustParseNumberVal(text)
}
