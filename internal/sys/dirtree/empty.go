package dirtree

// IsEmpty reports whether the directory has nothing in it.
func (d *Dir) IsEmpty() (bool, error) {
	names, err := d.names(1)
	return err == nil && len(names) == 0, err
}
