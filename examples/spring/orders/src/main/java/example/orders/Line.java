package example.orders;

import jakarta.persistence.Entity;
import jakarta.persistence.FetchType;
import jakarta.persistence.GeneratedValue;
import jakarta.persistence.Id;
import jakarta.persistence.ManyToOne;

@Entity
class Line {
  @Id @GeneratedValue Long id;

  @ManyToOne(fetch = FetchType.LAZY)
  Purchase purchase;

  String item;
  int count;
}
