// Running sums along each row, in place, by one worker.
template <bool Reverse, class T> ROUTINE void running_sums(T* values, Size count, Size size) {
  for (; count > 0; --count, values += size) {
    T total = values[Reverse ? size - 1 : 0];
    for (Size j = 1; j < size; ++j) {
      T& value = values[Reverse ? size - 1 - j : j];
      value = total = total + value;
    }
  }
}
